"""Scoring solvers and networks on simulated frames."""
