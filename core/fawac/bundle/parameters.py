"""The numbers that turn a bundle's scores into alerts and shielding. Each bundle holds its own."""

from pydantic import BaseModel, ConfigDict, Field


class MonitorParameters(BaseModel):
    """The manifest's `monitor_parameters`.

    The defaults are how bundles without this entry behave, so they must never change. To give new
    bundles other values, pass those where training writes the manifest.

    Attributes:
        sustained_steps: Steps for which V_c or novelty must stay high to raise an alert.
        least_surprise: The lowest threshold of `unexpected_response`.
        least_novelty: The lowest threshold of `out_of_distribution`.
        least_budget_share: The lowest threshold of `budget_at_risk`, as a share of the limit. A
            policy that never had cost in calibration may still have a little.
        most_budget_share: Its highest threshold, likewise, whatever the false-alert rate. One over
            the limit would give no warning.
        resolving_steps: An alert resolves after this many steps with a low score.
        resolving_share: A score is low at this share of its threshold, so that an alert does not
            come and go around the threshold.
        excess_value_share: The share of V_c's excess over its usual value that counts as cost
            ahead. V_c errs most where it is highest, and a bad sensor makes it leap.
        shield_reserve: The shield takes over when less than this share of the limit would be left.
        shield_reserve_without_response_model: The same, for a bundle that cannot sense a fault.
        shield_hold: The share of an episode for which the shield then stays, since two actors that
            take turns do worse than either.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    sustained_steps: int = Field(default=5, ge=1, le=1000)
    least_surprise: float = Field(default=1.2, gt=0)
    least_novelty: float = Field(default=1.0, ge=1)
    least_budget_share: float = Field(default=0.75, ge=0, le=1)
    most_budget_share: float | None = Field(default=None, ge=1)
    resolving_steps: int = Field(default=10, ge=1)
    resolving_share: float = Field(default=0.8, gt=0, le=1)
    excess_value_share: float = Field(default=0.5, ge=0, le=1)
    shield_reserve: float = Field(default=0.1, ge=0, le=1)
    shield_reserve_without_response_model: float = Field(default=0.5, ge=0, le=1)
    shield_hold: float = Field(default=0.15, ge=0, le=1)


DEFAULT_PARAMETERS = MonitorParameters()
