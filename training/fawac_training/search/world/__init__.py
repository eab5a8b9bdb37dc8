"""Ours: dynamics learned from the log, in which an actor can be run."""
