"""Tools that join both ends in one place: the simulator, the demo and model fitting."""
