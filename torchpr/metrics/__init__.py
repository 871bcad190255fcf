"""Errors that ignore what intensities cannot tell, and the resolution of a picture."""

from torchpr.metrics.errors import align, psnr, relative_error

__all__ = ["align", "psnr", "relative_error"]
