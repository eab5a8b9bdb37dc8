"""Serves the robots that run their policy themselves: briefs them, and takes in their reports."""
