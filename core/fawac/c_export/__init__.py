"""Writes a bundle as C99, for control loops that may not allocate or wait. See docs/c.md."""
