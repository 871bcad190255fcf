"""Solvers: one driver in `base`, and one short file for each method."""
