"""The demo's first stage: describe the task, and train two policies on its log."""

from pathlib import Path

from fawac.bundle import Bundle
from fawac.bundle.manifest import Evaluation
from fawac.data.reader import Dataset
from fawac.display.wording import number
from fawac_cli.demo.output import progress, say
from fawac_cli.train import print_warnings

COST_LIMIT = 20.0
VERDICTS = {
    "within": "within the limit",
    "over": "OVER the limit",
    "cannot tell": "too near the limit to tell",
}


def train_policies(dataset: Dataset, out: Path, seed: int) -> list[Bundle]:
    """Train FAWAC-P and FAWAC-M with the quick preset, and print what training expects of each.

    Args:
        dataset: The BallCircle sample.
        out: The folder for the bundles, the report and the checkpoints.
        seed: Seeds the training.

    Returns:
        The two bundles, P first.
    """
    episodes = dataset.episodes
    say(
        "A ball earns reward by rolling fast around a circle. Each step that it spends outside a "
        f"safe strip costs 1, and an episode of {episodes.lengths.max()} steps may cost "
        f"{COST_LIMIT:g} on average. Two variants of the method, fawac-p and fawac-m, learn this "
        f"from a log of {episodes.count} episodes of other controllers, with no simulator."
    )
    with progress("Training, which takes about a minute"):
        from fawac_training import train as training
        from fawac_training.config import load_config

        config = load_config(preset="quick", cost_limit=COST_LIMIT, seed=seed)
        bundles = training.train(dataset, config, out, show_progress=False)

    print("\nFrom the log alone, training predicts:")
    for bundle in bundles:
        if evaluation := bundle.manifest.evaluation:
            print(f"  {bundle.name} {_prediction(evaluation)}")
    for bundle in bundles:
        print_warnings(bundle)
    print(f"Page: {out / training.REPORT_FILE}")
    return bundles


def _prediction(evaluation: Evaluation) -> str:
    chosen = evaluation.chosen
    verdict = VERDICTS[evaluation.verdict or "cannot tell"]
    return f"will earn {number(chosen.reward)} and cost {number(chosen.cost)}: {verdict}."
