"""Tasks x limits x seeds x methods, scored in the simulator."""
