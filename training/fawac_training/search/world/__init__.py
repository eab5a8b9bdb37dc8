"""Ours: the world model, which is learned from the log and in which an actor can be run."""
