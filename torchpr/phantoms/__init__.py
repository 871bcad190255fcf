"""Procedural pictures and complex objects, which cost nothing and carry no licence."""

from torchpr.phantoms.objects import OBJECTS, complex_object
from torchpr.phantoms.pictures import PICTURES, picture

__all__ = ["OBJECTS", "PICTURES", "complex_object", "picture"]
