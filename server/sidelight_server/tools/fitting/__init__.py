"""Makes the weights, priors and prices that ship with Sidelight."""
