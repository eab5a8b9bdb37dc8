"""Ours: a family of candidates, and the choice between them with no simulator."""
