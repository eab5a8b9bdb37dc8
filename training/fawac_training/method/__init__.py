"""FAWAC as its paper has it: the critics, the multiplier, the weights and the actors."""
