"""From steps to episodes: their order, their ends, and what the data say against both."""
