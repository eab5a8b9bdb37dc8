"""An observation or an action as a controller holds it: a list of numbers, or numbers by name."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from fawac.errors import InvalidRequestError
from fawac.monitor.runner import StepInput as StepInput

Values = ArrayLike | Mapping[str, ArrayLike]
Cost = float | Mapping[str, float]  # A step's, or each of its costs by name.
Numbers = list[float] | dict[str, float]


def numbers(values: Values) -> Numbers:
    """Return an array as a flat list of floats, or a mapping as a dict of them."""
    if not isinstance(values, (np.ndarray, list)) and isinstance(values, Mapping):
        return by_name(values)
    return flat(values)


def flat(values: ArrayLike) -> list[float]:
    """Return any array as a flat list, rounded to float32."""
    listed: list[float] = np.asarray(values, np.float32).ravel().tolist()
    return listed


def by_name(values: Mapping[str, ArrayLike]) -> dict[str, float]:
    """Return one float for each name. A list under `name` gives `name[0]`, `name[1]` and so on.

    Raises:
        InvalidRequestError: A name is not text, or a value is not numbers.
    """
    named: dict[str, float] = {}
    for name, value in values.items():
        if not isinstance(name, str):
            raise InvalidRequestError(f"A signal's name must be text, unlike {name!r}.")
        if isinstance(value, float):
            named[name] = value
            continue
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise InvalidRequestError(f"{name!r} is {value!r:.60}, not a number.")
        if array.ndim:
            named |= {f"{name}[{at}]": number for at, number in enumerate(flat(array))}
        else:
            named[name] = float(array)
    return named
