"""Simulated studies of the solvers: what `demo`, `compare`, `reproduce` and `info --check` run."""
