"""Turns steps into episodes: orders them, finds their ends, and checks both against the data."""
