"""Small chains and operators of a user's, for the contract suite: name -> function of the dtype."""

from functools import partial

import torch
from optics_cases import fourier_ptychography, scan, speckle

import torchpr as pr
from torchpr import parts

LIGHT = {"wavelength": 500e-9, "pixel": 2e-6}


def uniform(*shape, seed=11):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def phases(*shape, seed=12):
    return torch.exp(2j * torch.pi * uniform(*shape, seed=seed))


def cast(op, dtype):
    return op.double() if dtype == torch.complex128 else op.float()


def diffusers(dtype, frames=10, **options):
    return cast(
        pr.Chain(
            (6, 8),
            parts.Propagate(20e-6, **LIGHT),
            parts.Multiply(phases(frames, 6, 8)),
            parts.Propagate(60e-6, **LIGHT),
            **options,
        ),
        dtype,
    )


def scanner(dtype, **options):
    lit = parts.Probe(speckle((8, 8)), scan(4, 1))
    return cast(pr.Chain((11, 11), lit, parts.Fourier(centered=True), **options), dtype)


class FieldAlone(pr.Operator):
    """Masks and a Fourier transform, with no adjoint."""

    def __init__(self, dtype, frames=10, measurement=None):
        super().__init__((4, 6), measurement or (frames, 4, 6))
        self.register_buffer("masks", phases(frames, 4, 6).to(dtype))

    def field(self, x):
        return torch.fft.fft2(self.masks * x[..., None, :, :], norm="ortho")


class OwnDetector(FieldAlone):
    """The same, on pixels of 1×2 whose halves differ in sensitivity."""

    def __init__(self, dtype):
        super().__init__(dtype, 24, (24, 4, 3))

    def detect(self, intensity):
        return intensity[..., ::2] + 0.7 * intensity[..., 1::2]


CHAINS = {
    "diffusers": diffusers,
    "scanner": partial(scanner, structured=True),
    "own_field_alone": FieldAlone,
    "spectrogram": lambda dtype: cast(pr.Spectrogram(24, 12, hop_length=2), dtype),
}


def masked(dtype, frames, detector):
    lens = parts.Multiply(phases(frames, 4, 6)), parts.Fourier()
    return cast(pr.Chain((4, 6), *lens, detector=detector), dtype)


def multiplexed(dtype):
    microscope = fourier_ptychography(dtype)
    patterns = (uniform(20, 25) > 0.85) + torch.eye(20, 25)
    return cast(pr.Chain(microscope.signal_shape, microscope, detector=parts.Mix(patterns)), dtype)


DETECTORS = {
    "bin": lambda dtype: masked(dtype, 40, parts.Bin(2)),
    "blur": lambda dtype: masked(dtype, 16, parts.Blur([[0.05, 0.7, 0.1], [0, 0.1, 0.05]])),
    "mix": lambda dtype: masked(dtype, 20, parts.Mix(torch.eye(16, 20) + (uniform(16, 20) > 0.9))),
    "own_detect": OwnDetector,
    "multiplexed": multiplexed,
}
