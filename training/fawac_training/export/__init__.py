"""Writes a run's ONNX graphs and its report."""

from fawac_training.export.graph import export_critic, export_policy, import_policy
from fawac_training.export.parity import require_match

__all__ = ["export_critic", "export_policy", "import_policy", "require_match"]
