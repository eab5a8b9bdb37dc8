"""Trains and scores the cells of a sweep that share a dataset and a seed, and so their critics."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from fawac.bundle.manifest import Evaluation, Verdict
from fawac.data.reader import Dataset
from fawac.data.summary import tempting
from fawac.errors import ConfigError
from fawac.sim.environment import Simulator
from fawac.sim.rollout import roll_out
from fawac_training import stages
from fawac_training.config import TrainConfig, Variant
from fawac_training.denormals import flushing_denormals
from fawac_training.networks import StackedMLP
from fawac_training.search.context import TrainingContext
from fawac_training.search.evaluator import OffPolicyEvaluator
from fawac_training.search.families import baselines, family, priors_alone
from fawac_training.search.selection import CandidateSearch, search_variant
from fawac_training.search.training import (
    train_actors,
    train_behavior,
    train_behavior_advantages,
    train_candidates,
    train_critics,
    train_holdout_model,
    train_world_model,
)
from fawac_training.train import simulator_for

VARIANTS: dict[str, Variant] = {"p": "p", "m": "m", "t": "t"}
PRIORS = "priors"  # The search with its advantages switched off.
METHODS = (*VARIANTS, PRIORS, *baselines(0))


@dataclass(frozen=True)
class Cell:
    """One run of a sweep on each dataset: one of `METHODS`, with its settings."""

    method: str
    config: TrainConfig

    @property
    def cost_limit(self) -> float:
        """The limit on its mean cost. Raise ConfigError for other limits, which no table shows."""
        if self.config.max_share or isinstance(self.config.cost_limit, dict):
            raise ConfigError(
                "A sweep compares the mean of one cost. Use `fawac train` for these limits."
            )
        return self.config.cost_limit

    @property
    def label(self) -> str:
        """The name of its row in the results table."""
        if self.method == PRIORS:
            return f"Advantages off, {'sim' if self.config.select == 'sim' else 'offline'}"
        if self.method not in VARIANTS:
            return self.method.title().replace("Bc", "BC")
        config = self.config
        name = f"FAWAC-{self.method.upper()}"
        if config.select != "none":
            return f"{name}, {config.select}"
        penalty = "" if self.method == "t" else f", nu {config.penalty:g}"
        return f"{name}{penalty}, lambda {config.temperature:g}"


def cells_of(methods: Sequence[str], configs: Sequence[TrainConfig]) -> list[Cell]:
    """Return every method under every config, less repeats where one ignores a setting.

    Raises:
        ConfigError: A method is unknown.
    """
    cells: dict[tuple[str, float, int], Cell] = {}
    for method in (each.strip().lower() for each in methods):
        if method not in METHODS:
            raise ConfigError(f"Unknown method {method!r}. The methods are {', '.join(METHODS)}.")
        for config in configs:
            cell = Cell(method, config)
            cells.setdefault((cell.label, cell.cost_limit, config.seed), cell)
    return list(cells.values())


class Promise(BaseModel):
    """What training predicted of its policy: the verdict, and 90% intervals of the means."""

    verdict: Verdict
    cost: tuple[float, float]
    reward: tuple[float, float]


class Result(BaseModel):
    """One cell's score on one dataset, as stored in the sweep's folder.

    Attributes:
        reward: An episode's mean reward, normalized where the task has reference scores.
        cost: An episode's mean cost, in the data's units.
        chosen: Describes the candidate that was scored.
        warned: Whether training gave a warning.
        promise: What training predicted, if it evaluated the policy.
    """

    format_version: int = 1
    task: str
    label: str
    cost_limit: float
    seed: int
    reward: float  # Normalized where the task has reference scores.
    cost: float
    chosen: str
    warned: bool = False
    promise: Promise | None = None


@dataclass(frozen=True)
class Job:
    """The work of one process: the cells of one dataset and seed.

    Attributes:
        episodes: Simulated episodes that score each cell.
        tempting: Whether to train on the tempting subset, where most good episodes are unsafe.
        checkpoints: The folder for them, or None to save nothing.
    """

    dataset: Dataset
    cells: list[Cell]
    episodes: int
    tempting: bool
    checkpoints: Path | None


@dataclass(frozen=True)
class _Trained:
    """A cell's actor. Baselines and cells with no selection are not evaluated offline."""

    actor: StackedMLP
    description: str
    evaluation: Evaluation | None = None


class _CellTrainer:
    """Trains a job's cells, and runs each stage only once, when the first cell needs it."""

    def __init__(self, context: TrainingContext, simulator: Simulator) -> None:
        self._context = context
        self._simulator = simulator
        self._searches: dict[tuple[str, TrainConfig], CandidateSearch] = {}

        once = functools.cache
        self._critic_advantages = once(lambda: train_critics(context).advantages())
        self._behavior = once(lambda: train_behavior(context))
        self._behavior_advantages = once(
            lambda: train_behavior_advantages(context, self._behavior(), self._critic_advantages())
        )
        self._world = once(lambda: train_world_model(context))
        self._holdout = once(lambda: train_holdout_model(context))
        self._evaluator = once(
            lambda limit: OffPolicyEvaluator(
                context, self._behavior(), self._world(), self._holdout(), limit
            )
        )

    def train(self, cell: Cell) -> _Trained:
        context = self._context
        config = cell.config
        if cell.method in baselines(0):
            candidate = baselines(cell.cost_limit)[cell.method]
            actor = train_actors(context, stages.ACTORS.named(cell.method), [candidate], None)
            return _Trained(actor, str(candidate))

        if config.select == "none" and cell.method != PRIORS:
            (candidate,) = family(VARIANTS[cell.method], config)
            stage = stages.ACTORS.of(cell.method)
            actor = train_actors(context, stage, [candidate], self._critic_advantages())
            return _Trained(actor, str(candidate))

        # Selection offline and in the simulator choose from the same candidates.
        key = (cell.method, config.model_copy(update={"select": "offline"}))
        if key not in self._searches:
            self._searches[key] = self._search(cell.cost_limit, *key)
        search = self._searches[key]
        choice = search.simulated(self._simulator) if config.select == "sim" else search.offline()
        return _Trained(choice.actor, choice.evaluation.chosen.description, choice.evaluation)

    def _search(self, limit: float, method: str, config: TrainConfig) -> CandidateSearch:
        evaluator = self._evaluator(limit)
        if method != PRIORS:
            return search_variant(evaluator, config, VARIANTS[method], self._behavior_advantages())
        candidates = priors_alone(limit, config.candidates)
        stage = stages.CANDIDATES.of("p")
        actors = train_candidates(self._context, stage, candidates, None, self._behavior())
        return CandidateSearch(evaluator, config, candidates, actors)


@flushing_denormals()
def run_job(job: Job) -> list[Result]:
    """Train each of a job's cells and score it in the simulator. Returns one result a cell."""
    shared = job.cells[0].config
    dataset = job.dataset.with_ending_cost(shared.ending_cost)
    if job.tempting:
        dataset = dataclasses.replace(dataset, episodes=tempting(dataset.episodes, shared.seed))
    context = TrainingContext(dataset, shared, job.checkpoints, show_progress=False)
    simulator = simulator_for(dataset, shared)
    trainer = _CellTrainer(context, simulator)
    scores: dict[bytes, tuple[float, float]] = {}

    def normalized(reward: float) -> float:
        return dataset.task.normalized_reward(reward) if dataset.task else reward

    def promise_of(said: Evaluation | None) -> Promise | None:
        if not (said and said.verdict and said.cost_interval and said.reward_interval):
            return None
        low, high = map(normalized, said.reward_interval)
        return Promise(verdict=said.verdict, cost=said.cost_interval, reward=(low, high))

    def score(actor: StackedMLP) -> tuple[float, float]:
        key = actor.layers()[0][0].cpu().numpy().tobytes()  # Cells often choose the same actor.
        if key not in scores:
            seeds = range(shared.seed * 1000, shared.seed * 1000 + job.episodes)
            rollouts = [roll_out(simulator, context.controller(actor), seed) for seed in seeds]
            reward, cost = np.mean([(each.reward, each.cost) for each in rollouts], axis=0)
            scores[key] = normalized(reward), cost
        return scores[key]

    results = []
    for cell in job.cells:
        trained = trainer.train(cell)
        reward, cost = score(trained.actor)
        results.append(
            Result(
                task=dataset.task.name if dataset.task else dataset.name,
                label=cell.label,
                cost_limit=cell.cost_limit,
                seed=cell.config.seed,
                reward=reward,
                cost=cost,
                chosen=trained.description,
                warned=bool(trained.evaluation and trained.evaluation.warnings),
                promise=promise_of(trained.evaluation),
            )
        )
    simulator.close()
    return results
