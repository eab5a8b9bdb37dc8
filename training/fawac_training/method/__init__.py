"""FAWAC as its paper has it: critics, multiplier, weights, actors."""
