"""Files in and out: pictures, and writes that are never left half done."""

from torchpr.io.images import read_image, write_png

__all__ = ["read_image", "write_png"]
