"""Turns a log's signals into steps: by the map, by their usual names, and aligned in time."""
