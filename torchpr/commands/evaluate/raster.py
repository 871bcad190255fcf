"""The benchmark's scan, where configs written for 0.2 name it."""

from torchpr.training.evaluation.raster import scan

__all__ = ["scan"]
