"""The table of the stages that train a network and save a checkpoint."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Stage:
    """One stage of training.

    Attributes:
        label: What progress bars, errors and learning curves call it.
        stored_name: Names its checkpoint and seeds its random numbers, so it never changes.
    """

    label: str
    stored_name: str

    def of(self, variant: str) -> "Stage":
        """Return this stage for one variant, with a label, a seed and a checkpoint of its own."""
        label = f"{self.label} {variant}"
        return replace(self, label=label, stored_name=f"{self.stored_name} {variant}")

    def named(self, name: str) -> "Stage":
        """Return this stage under another name, such as a baseline's."""
        return replace(self, label=name, stored_name=name)


CRITICS = Stage("critics", "critics")
MULTIPLIER = Stage("multiplier", "multiplier")
ACTORS = Stage("actors", "actors")
BEHAVIOR_POLICY = Stage("behavior policy", "drivers")
BEHAVIOR_VALUES = Stage("behavior values", "driver values")
CANDIDATES = Stage("actors", "actors")
DYNAMICS = Stage("dynamics", "dynamics")
REWARD_COST = Stage("reward and cost", "cost model")
HOLDOUT_DYNAMICS = Stage("holdout dynamics", "blind dynamics")
HOLDOUT_REWARD_COST = Stage("holdout reward and cost", "blind cost model")
RESPONSE = Stage("response model", "response")
MONITOR = Stage("monitor", "monitor")
MONITOR_REFIT = Stage("monitor refit", "second monitor")
RECOVERY = Stage("recovery actor", "recovery")
