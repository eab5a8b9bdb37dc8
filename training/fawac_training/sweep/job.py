"""One dataset and seed: the cells that can share their critics."""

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
from fawac.sim.rollout import roll_out
from fawac_training import stages
from fawac_training.config import TrainConfig, Variant
from fawac_training.denormals import flushing_denormals
from fawac_training.method.actors import controller
from fawac_training.networks import StackedMLP
from fawac_training.search.context import TrainingContext
from fawac_training.search.evaluator import OffPolicyEvaluator
from fawac_training.search.families import baselines, family, priors_alone
from fawac_training.search.selection import CandidateSearch
from fawac_training.train import simulator_for

VARIANTS: dict[str, Variant] = {"p": "p", "m": "m", "t": "t"}
PRIORS = "priors"  # The search with its advantages switched off.
METHODS = (*VARIANTS, PRIORS, *baselines(0))


@dataclass(frozen=True)
class Cell:
    method: str
    config: TrainConfig

    @property
    def label(self) -> str:
        if self.method == PRIORS:
            return f"Advantages off, {'sim' if self.config.select == 'sim' else 'offline'}"
        if self.method not in VARIANTS:
            return self.method.title().replace("Bc", "BC")
        config, name = self.config, f"FAWAC-{self.method.upper()}"
        if config.select != "none":
            return f"{name}, {config.select}"
        penalty = "" if self.method == "t" else f", nu {config.penalty:g}"
        return f"{name}{penalty}, lambda {config.temperature:g}"


def cells_of(methods: Sequence[str], configs: Sequence[TrainConfig]) -> list[Cell]:
    """Every method under every config, less the repeats where a method ignores a setting."""
    cells: dict[tuple[str, float, int], Cell] = {}
    for method in (each.strip().lower() for each in methods):
        if method not in METHODS:
            raise ConfigError(f"Unknown method {method!r}. The methods are {', '.join(METHODS)}.")
        for config in configs:
            cell = Cell(method, config)
            cells.setdefault((cell.label, config.cost_limit, config.seed), cell)
    return list(cells.values())


class Promise(BaseModel):
    """What training said of the policy that it chose."""

    verdict: Verdict
    cost: tuple[float, float]
    reward: tuple[float, float]


class Result(BaseModel):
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
    dataset: Dataset
    cells: list[Cell]
    episodes: int
    tempting: bool
    checkpoints: Path | None


@flushing_denormals()
def run_job(job: Job) -> list[Result]:
    dataset, shared = job.dataset, job.cells[0].config
    dataset = dataset.with_ending_cost(shared.ending_cost)
    if job.tempting:
        dataset = dataclasses.replace(dataset, episodes=tempting(dataset.episodes, shared.seed))
    context = TrainingContext(dataset, shared, job.checkpoints, show_progress=False)
    simulator = simulator_for(dataset, shared)
    searches: dict[tuple[str, TrainConfig], CandidateSearch] = {}
    scores: dict[bytes, tuple[float, float]] = {}

    evaluator_at = functools.cache(functools.partial(OffPolicyEvaluator, context))

    def search_of(method: str, config: TrainConfig) -> CandidateSearch:
        candidates = priors_alone(config.cost_limit) if method == PRIORS else ()
        evaluator = evaluator_at(config.cost_limit)
        return CandidateSearch(context, config, VARIANTS.get(method, "p"), evaluator, candidates)

    def normalized(reward: float) -> float:
        return dataset.task.normalized_reward(reward) if dataset.task else reward

    def promise_of(said: Evaluation) -> Promise | None:
        if not (said.verdict and said.cost_interval and said.reward_interval):
            return None
        low, high = map(normalized, said.reward_interval)
        return Promise(verdict=said.verdict, cost=said.cost_interval, reward=(low, high))

    def score(actor: StackedMLP) -> tuple[float, float]:
        key = actor.layers()[0][0].cpu().numpy().tobytes()  # Cells often choose the same actor.
        if key not in scores:
            act = controller(actor, 0, context.data.scaling)
            seeds = range(shared.seed * 1000, shared.seed * 1000 + job.episodes)
            rollouts = [roll_out(simulator, act, seed) for seed in seeds]
            reward, cost = np.mean([(each.reward, each.cost) for each in rollouts], axis=0)
            scores[key] = normalized(reward), cost
        return scores[key]

    results = []
    for cell in job.cells:
        config, warned, promise = cell.config, False, None
        if cell.method in baselines(0):
            candidate = baselines(config.cost_limit)[cell.method]
            actor, chosen = (
                context.actors(stages.ACTORS.named(cell.method), [candidate]),
                str(candidate),
            )
        elif config.select == "none" and cell.method != PRIORS:
            (candidate,) = family(VARIANTS[cell.method], config)
            actor, chosen = (
                context.actors(stages.ACTORS.of(cell.method), [candidate]),
                str(candidate),
            )
        else:
            same = config.model_copy(update={"select": "offline"})
            if (cell.method, same) not in searches:
                searches[cell.method, same] = search_of(cell.method, same)
            search = searches[cell.method, same]
            choice = search.simulated(simulator) if config.select == "sim" else search.offline()
            actor, chosen = choice.actor, choice.evaluation.chosen.description
            warned, promise = bool(choice.evaluation.warnings), promise_of(choice.evaluation)
        reward, cost = score(actor)
        results.append(
            Result(
                task=dataset.task.name if dataset.task else dataset.name,
                label=cell.label,
                cost_limit=config.cost_limit,
                seed=config.seed,
                reward=reward,
                cost=cost,
                chosen=chosen,
                warned=warned,
                promise=promise,
            )
        )
    simulator.close()
    return results
