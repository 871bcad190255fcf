"""Solvers side by side, over sampling ratios and noise levels."""
