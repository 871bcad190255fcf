"""Small optical operators for the contract suite, and the beams and samples that tests share."""

import math

import torch

import torchpr as pr


def axis(n, pixel):
    return (torch.arange(n, dtype=torch.float64) - n // 2) * pixel


def gaussian_beam(y, x, waist, wavelength, z):
    """The paraxial beam that is exp(−r²/waist²) at z = 0, without the axial phase."""
    q = 1 + 1j * z * wavelength / (math.pi * waist**2)
    return torch.exp(-(y[:, None] ** 2 + x**2) / (waist**2 * q)) / q


def smooth(shape):
    """A sample that absorbs a little and shifts the phase by about half a radian."""
    loss, phase = torch.nn.functional.avg_pool2d(torch.randn(2, *shape), 3, 1, 1)
    return torch.exp(0.3 * loss + 1.5j * phase)


def scanner():
    """A true far-field instrument, its sample, its frames, and its geometry."""
    r2 = (torch.arange(16) - 8.0)[:, None] ** 2 + (torch.arange(16) - 8.0) ** 2
    positions = (3 * torch.cartesian_prod(*[torch.arange(6.0)] * 2) + 1 + torch.rand(36, 2)) * 1e-7
    geometry = {"wavelength": 1e-10, "distance": 1.6, "pixel": 1e-4, "shape": (35, 35)}
    op = pr.Ptychography(torch.exp(-r2 / 18 + 0.1j * r2), positions, **geometry)
    x = smooth(op.signal_shape)
    return op, x, op(x), geometry


def speckle(shape):
    generator = torch.Generator().manual_seed(7)
    return 1 + 0.6 * torch.randn(shape, dtype=torch.complex128, generator=generator)


def scan(count, step):
    """A square raster in pixels, jittered by fractions of one."""
    steps = step * torch.arange(count, dtype=torch.float64)
    jitter = torch.rand(
        count**2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(8)
    )
    return torch.cartesian_prod(steps, steps) + 0.4 * jitter


def propagation(dtype, **options):
    distance = [5e-6, 21e-6, 47e-6, 90e-6, 140e-6, 230e-6]
    geometry = {"wavelength": 500e-9, "pixel": 2e-6, "distance": distance}
    return pr.Propagation((8, 9), **geometry | options, dtype=dtype)


def far_field(dtype, **options):
    geometry = {"wavelength": 1e-10, "distance": 0.8, "pixel": 1e-4, "centered": True}
    return pr.Ptychography(speckle((8, 8)), scan(4, 1) * 1e-7, **geometry | options, dtype=dtype)


def near_field(dtype, **options):
    geometry = {"wavelength": 1e-10, "distance": 7e-4, "pixel": 1e-7, "regime": "near"}
    return pr.Ptychography(speckle((8, 7)), scan(4, 1) * 1e-7, **geometry | options, dtype=dtype)


def fourier_ptychography(dtype, **options):
    leds = pr.FourierPtychography.led_grid((5, 5), 3.1e-3, offset=(2e-4, -3e-4))
    geometry = {"height": 0.1, "wavelength": 500e-9, "pixel": 2e-6, "na": 0.1, "defocus": 3e-5}
    return pr.FourierPtychography((8, 8), leds, **geometry | options, dtype=dtype)


def oversampled_fourier(dtype, **options):
    return pr.OversampledFourier(torch.ones(6, 6).tril(), (16, 15), **options, dtype=dtype)


def cone_beam(dtype, **options):
    geometry = {"source_distance": 4e-3, "medium_index": 1.2}
    return propagation(dtype, **geometry | options)


def point_spread(dtype, **options):
    geometry = {"wavelength": 600e-9, "na": 0.8, "pixel": 2e-7, "samples": 8, "center": (5.2, 5.7)}
    planes = {"defocus": [-1e-6, -3e-7, 4e-7, 1.2e-6]}
    return pr.PointSpread((12, 13), **geometry | planes | options, dtype=dtype)


OPTICS = {
    "angular_spectrum": propagation,
    "fresnel": lambda dtype: propagation(dtype, method="fresnel"),
    "far_field_ptychography": far_field,
    "near_field_ptychography": near_field,
    "fourier_ptychography": fourier_ptychography,
    "oversampled_fourier": oversampled_fourier,
    "cone_beam": cone_beam,
    "point_spread": point_spread,
}

# Operators that do not see all of their signal: score a solver on these by its residual.
PARTLY_BLIND = {"fourier_ptychography", "oversampled_fourier", "cone_beam", "point_spread"}
# Those whose `gram` is an upper bound of AᴴA, not AᴴA itself.
BOUNDED = {"cone_beam", "point_spread"}
