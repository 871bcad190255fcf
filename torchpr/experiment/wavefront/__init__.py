"""`torchpr reconstruct` with `kind: wavefront`, whose result is a pupil and not a picture."""

from torchpr.experiment.wavefront.command import sense_wavefront

__all__ = ["sense_wavefront"]
