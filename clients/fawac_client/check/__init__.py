"""The closed-loop check: a simulator driven through a real server."""
