"""Finding the unknowns of an instrument together with the signal."""
