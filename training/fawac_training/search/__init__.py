"""Ours: trains a family of candidate actors, and chooses among them with no simulator."""
