"""Ours: trains what is served beside the actor: V_c, risk, novelty and the recovery actor."""

from fawac_training.monitor.value import CostValueLearner, Experience, alert_scores, value_unit

__all__ = ["CostValueLearner", "Experience", "alert_scores", "value_unit"]
