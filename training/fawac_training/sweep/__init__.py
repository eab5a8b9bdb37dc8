"""Trains tasks x limits x seeds x methods, and scores each in the simulator."""
