"""Records served episodes to files, as data for the next training run."""
