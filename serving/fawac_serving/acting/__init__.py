"""The catalog, the fleet and its steps: where the monitor runs."""
