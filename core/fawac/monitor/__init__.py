"""Runs and judges one episode: numbers in; flags and alerts out. It does no I/O."""
