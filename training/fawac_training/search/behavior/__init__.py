"""Ours: who drove each episode, and how much of its outcome was their doing."""
