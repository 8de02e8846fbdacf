"""The learned noise model: how far each coefficient is likely to be from the guess."""
