"""Measurement operators: the contract in `base`, and one file for each physical model."""
