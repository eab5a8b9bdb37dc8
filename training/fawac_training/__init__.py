"""Dataset in, bundles out. The only package that uses torch."""

import importlib
from typing import Any

from fawac.moved import forward

__all__ = ["train"]

forward(
    __name__,
    {
        "actors": "method.actors",
        "anchors": "search.world.anchors",
        "critics": "method.critics",
        "dynamics": "search.world.dynamics",
        "estimates": "search.estimates",
        "families": "search.families",
        "groundwork": "search.groundwork",
        "imagination": "search.world.imagination",
        "multiplier": "method.multiplier",
        "novelty": "monitor.novelty",
        "policy": "monitor.policy",
        "recovery": "monitor.recovery",
        "report": "export.report",
        "selection": "search.selection",
        "weights": "search.recipes",
    },
)


def __getattr__(name: str) -> Any:
    """Only when it is asked for, since it imports torch."""
    if name == "train":
        return importlib.import_module("fawac_training.train")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
