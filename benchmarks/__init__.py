"""Measurements behind the figures in docs/. Run them on a quiet machine."""
