"""The operators that a device is checked on. A new one needs only a line in `OPERATORS`.

Each is small, is built on the CPU in single precision, and may draw from the global random stream,
which is seeded for it. The gradient of whatever it learns is checked too, so avoid learned
masks of equal magnitudes in a chain: a bound takes their largest, which rounding would then pick.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchpr as pr
from torchpr import parts

_SHAPE = (24, 20)
_LIGHT: dict[str, Any] = {"wavelength": 500e-9, "pixel": 2e-6}
_FAR: dict[str, Any] = {"wavelength": 1e-10, "distance": 1.6, "pixel": 1e-4}
_NEAR: dict[str, Any] = {"wavelength": 1e-10, "distance": 7e-4, "pixel": 1e-7, "regime": "near"}
_MICROSCOPE: dict[str, Any] = {"height": 0.1, "na": 0.1, "defocus": 3e-5, **_LIGHT}
_OBJECTIVE: dict[str, Any] = {"wavelength": 600e-9, "na": 0.8, "pixel": 2e-7, "samples": 16}


def _probe() -> Tensor:
    return 1 + 0.6 * torch.randn(16, 16, dtype=torch.complex64)


def _raster() -> Tensor:
    return 1e-7 * (3 * torch.cartesian_prod(*[torch.arange(5.0)] * 2) + 0.4 * torch.rand(25, 2))


def _microscope(**options: Any) -> pr.FourierPtychography:
    leds = pr.FourierPtychography.led_grid((5, 5), 3.1e-3, offset=(2e-4, -3e-4))
    return pr.FourierPtychography((16, 16), leds, **_MICROSCOPE, **options)


def _diffusers(detector: Any) -> pr.Chain:
    diffusers = parts.Multiply(torch.randn(12, *_SHAPE, dtype=torch.complex64), learn=True)
    gaps = parts.Propagate(20e-6, **_LIGHT), parts.Propagate(60e-6, **_LIGHT)
    return pr.Chain(_SHAPE, gaps[0], diffusers, gaps[1], detector=detector)


OPERATORS: dict[str, Callable[[], pr.Operator]] = {
    "GaussianMatrix": lambda: pr.GaussianMatrix(256, 32, learn=True),
    "CodedDiffraction": lambda: pr.CodedDiffraction.random(_SHAPE, 6, learn=True),
    "CodedDiffraction, 1-D": lambda: pr.CodedDiffraction.random(77, 6, learn=True),
    "CodedDiffraction, 3-D": lambda: pr.CodedDiffraction.random((6, 8, 10), 6, learn=True),
    "OversampledFourier": lambda: pr.OversampledFourier(torch.ones(_SHAPE).tril(), centered=True),
    "RockingCurve": lambda: pr.RockingCurve((8, 12, 10), **_FAR, delta=0.5, gamma=0.2, step=1e-4),
    "Propagation": lambda: pr.Propagation(_SHAPE, distance=[2e-5, 5e-5, 9e-5], **_LIGHT),
    "Ptychography, far field": lambda: pr.Ptychography(_probe(), _raster(), **_FAR, learn="probe"),
    "Ptychography, near field": lambda: pr.Ptychography(_probe(), _raster(), **_NEAR),
    "FourierPtychography": _microscope,
    "Ptychography, slices": lambda: pr.Ptychography(_probe(), _raster(), **_FAR, depths=[0, 2e-4]),
    "FourierPtychography, slices": lambda: _microscope(depths=[-2e-5, 0, 2e-5]),
    "PointSpread": lambda: pr.PointSpread(_SHAPE, defocus=[-1e-6, 0.0, 1e-6], **_OBJECTIVE),
    "Spectrogram": lambda: pr.Spectrogram(256, n_fft=32, hop_length=8),
    "Chain with Bin": lambda: _diffusers(parts.Bin(2)),
    "Chain with Blur": lambda: _diffusers(parts.Blur(torch.tensor([0.1, 0.8, 0.1]))),
    "Chain with Mix": lambda: _diffusers(parts.Mix(torch.eye(10, 12) + 0.1)),
}
