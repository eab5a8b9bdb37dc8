"""A robot's costs by name, the limit on each, and the statistics of a limit on a share."""
