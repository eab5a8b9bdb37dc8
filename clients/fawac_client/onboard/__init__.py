"""Runs the policy in the robot's own process, and keeps the server informed from behind it."""
