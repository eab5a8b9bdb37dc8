"""The table of the stages that train a network, with the version of each one's algorithm.

A checkpoint is resumed only by the same version of its stage, and of every stage that it needs.
When a change to the code alters what a stage learns, add 1 to its version here.
tests/training/test_stage_versions.py fails until you do.
"""

from dataclasses import dataclass, replace

from fawac_training.config import TrainConfig


@dataclass(frozen=True)
class Stage:
    """One stage of training.

    Attributes:
        label: What progress bars, errors and learning curves call it.
        stored_name: Names its checkpoint and seeds its random numbers, so it never changes.
        version: The version of its algorithm.
        needs: The stages whose results it learns from.
        settings: The groups of `TrainConfig` that shape its result, besides what its caller hands
            to `Fitter.fit`.
    """

    label: str
    stored_name: str
    version: int
    needs: tuple["Stage", ...] = ()
    settings: tuple[str, ...] = ()

    def of(self, variant: str) -> "Stage":
        """Return this stage for one variant, with a label, a seed and a checkpoint of its own."""
        label = f"{self.label} {variant}"
        return replace(self, label=label, stored_name=f"{self.stored_name} {variant}")

    def named(self, name: str) -> "Stage":
        """Return this stage under another name, such as a baseline's."""
        return replace(self, label=name, stored_name=name)

    def lineage(self) -> list["Stage"]:
        """Return this stage and every stage that it depends on, each once."""
        ancestors = [each for stage in self.needs for each in stage.lineage()]
        return list(dict.fromkeys([self, *ancestors]))

    def checkpoint_key(self, config: TrainConfig) -> str:
        """Return the part of a checkpoint's key that covers the versions and `settings`.

        It is empty while every version is 1 and every such setting has its default, which is how
        the first releases named checkpoints. So a change of a default needs a new version too.
        """
        lineage = self.lineage()
        versions = [stage.version for stage in lineage]
        key = f" versions {versions}" if max(versions) > 1 else ""

        for group in sorted({group for stage in lineage for group in stage.settings}):
            if changes := getattr(config, group).model_dump(exclude_defaults=True):
                key += f" {group} {changes}"
        return key


CRITICS = Stage("critics", "critics", version=1)
MULTIPLIER = Stage("multiplier", "multiplier", version=1, needs=(CRITICS,))
ACTORS = Stage("actors", "actors", version=1, needs=(CRITICS, MULTIPLIER))

BEHAVIOR_POLICY = Stage("behavior policy", "drivers", version=1, settings=("behavior",))
BEHAVIOR_VALUES = Stage("behavior values", "driver values", version=1, needs=(BEHAVIOR_POLICY,))
CANDIDATES = Stage(
    "actors",
    "actors",
    version=1,
    needs=(CRITICS, MULTIPLIER, BEHAVIOR_VALUES),
    settings=("candidates",),
)

DYNAMICS = Stage("dynamics", "dynamics", version=1, settings=("world_model",))
REWARD_COST = Stage("reward and cost", "cost model", version=1, needs=(DYNAMICS,))
# The holdout model is trained by the same code, so it shares those versions.
HOLDOUT_DYNAMICS = replace(DYNAMICS, label="holdout dynamics", stored_name="blind dynamics")
HOLDOUT_REWARD_COST = replace(
    REWARD_COST, label="holdout reward and cost", stored_name="blind cost model"
)

RESPONSE = Stage("response model", "response", version=1, settings=("response",))
MONITOR = Stage(
    "monitor",
    "monitor",
    version=3,
    needs=(ACTORS, CANDIDATES, REWARD_COST),
    settings=("rollouts", "monitor_data"),
)
MONITOR_REFIT = Stage("monitor refit", "second monitor", version=1, needs=(MONITOR,))
RECOVERY = Stage(
    "recovery actor", "recovery", version=2, needs=(MONITOR_REFIT,), settings=("recovery",)
)
