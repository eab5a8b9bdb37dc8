"""From a log's signals to steps: the map, what is found by name, and alignment in time."""
