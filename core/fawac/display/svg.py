"""Lines for the charts that pages draw as SVG. A chart is `HEIGHT` high, and stretched to fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fawac.arrays import Floats

HEIGHT = 100


class Scale(NamedTuple):
    """The values at the bottom and at the top of a chart."""

    low: float
    high: float

    @classmethod
    def around(cls, values: Floats, also: Sequence[float] = ()) -> "Scale":
        """Return the least that holds the finite values, and those in `also`."""
        in_view = [*values[np.isfinite(values)].tolist(), *also]
        return cls(min(in_view, default=0.0), max(in_view, default=0.0))

    def y(self, value: float) -> float:
        """Return a value's distance from the top."""
        share = (value - self.low) / (self.high - self.low) if self.high > self.low else 0.5
        return round(HEIGHT * (1 - share), 3)

    def path(self, xs: Floats, values: Floats) -> str:
        """Return the SVG path through these points. A value that is not finite leaves a gap."""
        known = np.isfinite(values)
        follows_known = np.append(False, known[:-1])
        points = zip(follows_known[known], xs[known].tolist(), values[known].tolist(), strict=True)
        # A point after a gap starts a new line. The empty stroke (h0) shows a lone one as a dot.
        return "".join(
            f"L{x:g} {self.y(value):g}" if is_joined else f"M{x:g} {self.y(value):g}h0"
            for is_joined, x, value in points
        )
