"""One robot's episode: numbers in; flags and events out. No wire, clock, thread or disk."""
