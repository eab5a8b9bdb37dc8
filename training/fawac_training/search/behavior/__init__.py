"""Ours: models the controllers that made the log, and what each earns and costs."""
