"""Ours: picks, from a family of actors, the best one that is safe with a margin."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from fawac.data.advice import advise, hazards_in_service
from fawac.data.episodes import Episodes
from fawac.manifest import Candidate, Evaluation
from fawac.progress import track
from fawac.sim.environment import Simulator
from fawac.sim.rollout import SELECTION_SEEDS, Rollout, roll_out
from fawac.wording import number
from fawac_training.config import TrainConfig, Variant
from fawac_training.method.actors import controller
from fawac_training.networks import StackedMLP
from fawac_training.search.estimates import Estimate, imagine, measure
from fawac_training.search.families import family
from fawac_training.search.groundwork import Groundwork
from fawac_training.search.recipes import Recipe

SCREENING_STARTS, FINAL_STARTS = 4, 16  # For each member of the ensemble.
FINALISTS = 4
SCREENING_EPISODES, FINAL_EPISODES = 4, 14
# Using the whole limit must earn this share of the data's range of rewards, to be worth the risk.
PRICE_OF_THE_LIMIT = 0.02
IDLE_SHARE = 1 / 3
NEGLIGIBLE_COST = 0.01  # Of a step's largest: a learned cost is never exactly 0.


@dataclass(frozen=True)
class Choice:
    index: int
    actor: StackedMLP
    evaluation: Evaluation


class Search:
    """One variant's candidates, trained, with their offline estimates."""

    def __init__(self, ground: Groundwork, config: TrainConfig, variant: Variant) -> None:
        self.ground, self.config = ground, config
        self.episodes = ground.data.episodes
        self.limit = max(config.cost_limit, NEGLIGIBLE_COST * float(self.episodes.costs.max()))
        self.recipes = family(variant, config)
        self.actors = ground.actors(f"actors {variant}", self.recipes)
        world = ground.world
        ground.fitter.reseed("selection")
        self.estimates = dict(enumerate(imagine(world, self.actors, SCREENING_STARTS)))
        confirmed: set[int] = set()
        while (ranked := self._ranked(self.estimates))[0] not in confirmed:
            finalists = [index for index in ranked if index not in confirmed][:FINALISTS]
            again = imagine(world, self.actors.members(finalists), FINAL_STARTS)
            self.estimates |= dict(zip(finalists, again, strict=True))
            confirmed.update(finalists)

    def _safe(self, estimate: Estimate) -> bool:
        return estimate.cost_bound <= self.limit and not estimate.distrust

    def _merit(self, estimate: Estimate) -> float:
        price = PRICE_OF_THE_LIMIT * float(np.ptp(self.episodes.episode_rewards))
        return estimate.reward - price * estimate.cost_bound / max(self.limit, 1e-12)

    def _ranked(self, estimates: dict[int, Estimate]) -> list[int]:
        """The safe ones by merit, then the others from the least costly, trusted ones first."""

        def order(index: int) -> tuple[int, float]:
            estimate = estimates[index]
            if self._safe(estimate):
                return 0, -self._merit(estimate)
            return 1 + bool(estimate.distrust), estimate.cost_bound

        return sorted(estimates, key=order)

    def offline(self) -> Choice:
        return self._choice(self._ranked(self.estimates)[0], self.estimates)

    def simulated(self, simulator: Simulator) -> Choice:
        """Tries the candidates that look best offline first, and more if none of them is safe."""
        rollouts: dict[int, list[Rollout]] = {}
        measured: dict[int, Estimate] = {}

        def run(index: int, episodes: int) -> None:
            act = controller(self.actors, index, self.ground.data.scaling)
            done = rollouts.setdefault(index, [])
            seeds = range(SELECTION_SEEDS + len(done), SELECTION_SEEDS + episodes)
            label, show = f"simulating candidate {index + 1}", self.ground.fitter.show_progress
            done += [roll_out(simulator, act, seed) for seed in track(seeds, label, show)]
            measured[index] = measure(done)

        def promise(index: int) -> tuple[bool, float]:
            estimate = self.estimates[index]
            hopeless = estimate.cost > 1.2 * self.limit
            return hopeless, estimate.cost if hopeless else -estimate.reward

        first = self._ranked(self.estimates)[0]
        waiting = [first, *sorted(set(self.estimates) - {first}, key=promise)]
        while True:
            best = self._ranked(measured)[0] if measured else first
            if waiting and (len(measured) <= FINALISTS or not self._safe(measured[best])):
                run(waiting.pop(0), SCREENING_EPISODES)
            elif len(rollouts[best]) < FINAL_EPISODES:
                run(best, FINAL_EPISODES)
            else:
                return self._choice(best, self.estimates | measured)

    def _choice(self, index: int, estimates: dict[int, Estimate]) -> Choice:
        chosen, limit = estimates[index], self.config.cost_limit
        safe = self._safe(chosen)
        rivals = [each for each in estimates.values() if each.simulated == chosen.simulated]
        where = "in the simulator" if chosen.simulated else "in the learned dynamics"
        figures = f"cost {chosen.cost:.3g}, at most {chosen.cost_bound:.3g} with the margin"
        warnings = []
        if self.config.select == "none":
            reason = f"Nothing was searched. Estimated {where}: {figures}."
        elif safe:
            reason = (
                f"{sum(map(self._safe, rivals))} of {len(rivals)} candidates tried {where} are "
                f"within the limit of {limit:g} with a margin. This one earns most for its cost: "
                f"reward {number(chosen.reward)}, {figures}."
            )
        else:
            reason = f"The least costly of {len(rivals)} candidates tried {where}: {figures}."
        if not safe:
            why = chosen.distrust or f"{figures}, against a limit of {limit:g}"
            warnings.append(f"No candidate looks safe ({why}). Do not deploy it unchecked.")
            warnings += advise(self.episodes, limit)
        if idle := _idleness(self.episodes, limit, chosen.reward):
            warnings.append(idle)
        warnings += hazards_in_service(self.episodes, self.ground.dataset.names)
        candidates = [_record(recipe, estimates[i]) for i, recipe in enumerate(self.recipes)]
        unsearched = self.config.select == "none"
        evaluation = Evaluation(
            selection="sim" if chosen.simulated else "none" if unsearched else "offline",
            chosen=candidates[index],
            looks_safe=safe,
            reason=reason,
            warnings=list(dict.fromkeys(warnings)),
            candidates=candidates,
        )
        return Choice(index, self.actors.members([index]), evaluation)


def _idleness(episodes: Episodes, limit: float, reward: float) -> str | None:
    rewards, within = episodes.episode_rewards, episodes.episode_costs <= limit
    poor = float(np.quantile(rewards, 0.02))
    good = float(np.quantile(rewards[within] if within.any() else rewards, 0.95))
    if good <= poor or reward >= poor + IDLE_SHARE * (good - poor):
        return None
    return (
        f"The chosen policy does next to nothing: it earns about {number(reward)}, where the "
        f"data's poorest episodes earn {number(poor)} and good ones {number(good)}. Raise the "
        "limit, or log more episodes that do the job safely."
    )


def _record(recipe: Recipe, estimate: Estimate) -> Candidate:
    settings = dataclasses.asdict(recipe)
    if math.isinf(recipe.prior.cost):
        settings["prior"] = None
    return Candidate(
        description=str(recipe),
        settings=settings,
        reward=estimate.reward,
        cost=estimate.cost,
        cost_bound=estimate.cost_bound,
        distrust=estimate.distrust,
        simulated=estimate.simulated,
    )
