"""The scan of the ptychography benchmark, which is also an example of `kind: python`."""

import torch

import torchpr as pr

_OPTICS = {"wavelength": 1e-10, "distance": 0.5, "pixel": 75e-6}


def scan(count: int, step: int = 8, frame: int = 32) -> pr.Ptychography:
    """A defocused Gaussian probe, at count×count positions that are `step` pixels apart."""
    axis = (torch.arange(frame) - (frame - 1) / 2) / frame
    radius2 = axis[:, None] ** 2 + axis**2
    probe = torch.exp((-10 + 60j) * radius2)
    pitch = _OPTICS["wavelength"] * _OPTICS["distance"] / (frame * _OPTICS["pixel"])
    line = torch.arange(count) * step * pitch
    return pr.Ptychography(probe, torch.cartesian_prod(line, line), **_OPTICS)  # type: ignore[arg-type]
