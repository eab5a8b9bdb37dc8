"""Ours: repeats FAWAC's weighted update on steps that are simulated in the learned dynamics."""
