"""Simulated studies of the solvers: what `demo`, `compare` and `reproduce` run."""
