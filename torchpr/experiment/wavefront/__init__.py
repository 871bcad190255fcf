"""`kind: wavefront`, whose result is a pupil and not a picture."""

from torchpr.experiment.wavefront.sensing import WavefrontSensing

__all__ = ["WavefrontSensing"]
