"""Where these two were released."""

from fawac_serving.plan import Plan
from fawac_serving.store.experiment import Experiment

__all__ = ["Experiment", "Plan"]
