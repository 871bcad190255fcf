"""The seed functions, where programs written for 0.2 import them."""

from torchpr.running.seeds import generator_for, seed_for

__all__ = ["generator_for", "seed_for"]
