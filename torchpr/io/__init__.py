"""Files in and out: pictures, sounds, and writes that are never left half done."""

from torchpr.io.images import read_image, write_png
from torchpr.io.sounds import read_sound, write_wav

__all__ = ["read_image", "read_sound", "write_png", "write_wav"]
