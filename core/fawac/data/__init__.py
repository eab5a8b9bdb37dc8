"""Logged episodes: reading, checking, describing and writing them."""
