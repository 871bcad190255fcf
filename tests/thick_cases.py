"""Small thick samples, their instruments, and nonlinear operators as a user would write them."""

import math

import torch
from torch.fft import fft2, ifft2

import torchpr as pr

WAVELENGTH, PIXEL = 0.5e-6, 0.5e-6
LEDS = {"height": 0.08, "wavelength": WAVELENGTH, "pixel": PIXEL, "na": 0.25}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def sample(shape, seed=0, phase=0.3, dtype=torch.complex64):
    """Slices with smooth phases and a little absorption."""
    noise = torch.randn(2, *shape, generator=seeded(seed), dtype=torch.float64)
    f = sum(g**2 for g in torch.meshgrid(*map(torch.fft.fftfreq, shape[-2:]), indexing="ij"))
    smooth = ifft2(fft2(noise) * (-f / 0.03).exp()).real
    smooth = smooth / smooth.std()
    return torch.exp(1j * phase * smooth[0] - 0.1 * phase * smooth[1].abs()).to(dtype)


def probe(size=16, modes=1, seed=0):
    """Speckle under a soft aperture."""
    r = torch.arange(size) - size / 2
    envelope = (-(((r[:, None] ** 2 + r**2) / (0.36 * size) ** 2) ** 2)).exp()
    waves = torch.stack([sample((size, size), seed + k, 2.0) * 0.4**k for k in range(modes)])
    return (envelope * waves).squeeze(0)


def ptychography(depths=(0, 4e-6, 8e-6), size=16, side=7, step=2.5, beam=None, **options):
    """A far-field scan whose signal has a pitch of PIXEL."""
    places = torch.cartesian_prod(*[torch.arange(side) * step] * 2)
    places = (places + 1 + torch.rand(places.shape, generator=seeded(1))) * PIXEL
    optics = {
        "wavelength": WAVELENGTH,
        "distance": 0.01,
        "pixel": 0.01 * WAVELENGTH / (size * PIXEL),
    }
    if options.get("regime") == "near":
        optics |= {"distance": 5e-6, "pixel": PIXEL}
    beam = probe(size) if beam is None else beam
    return pr.Ptychography(
        beam, options.pop("positions", places), depths=depths, **optics | options
    )


def microscope(depths=(-4e-6, 2e-6, 8e-6), size=16, side=5, pitch=5e-3, **options):
    leds = pr.FourierPtychography.led_grid((side, side), pitch, offset=(3e-4, -2e-4))
    return pr.FourierPtychography((size, size), leds, depths=depths, **LEDS | options)


def free_space(shape, z, index=1.0, pixel=PIXEL):
    f = torch.meshgrid(*(torch.fft.fftfreq(n, pixel).double() for n in shape), indexing="ij")
    k = index / WAVELENGTH
    axial = k**2 - f[0] ** 2 - f[1] ** 2
    return torch.exp(2j * math.pi * z * (axial.clamp_min(0).sqrt() - k)) * (axial > 0)


class Thick(pr.Operator):
    """Two slices behind random masks, in the far field."""

    linear = False

    def __init__(self, size=8, frames=16):
        super().__init__((2, size, size), (frames, size, size))
        phases = torch.rand(frames, size, size, generator=seeded())
        self.register_buffer("masks", torch.exp(2j * math.pi * phases))
        self.register_buffer("between", free_space((size, size), 3e-6).to(torch.complex64))

    def field(self, x):
        wave = ifft2(self.between * fft2(self.masks * x[..., :1, :, :]))
        return fft2(wave * x[..., 1:, :, :], norm="ortho")

    def per_frame(self):
        return ("masks",)


class Kerr(pr.Operator):
    """A phase that follows the intensity, behind each mask: neither linear nor holomorphic."""

    linear = False

    def __init__(self, size=8, frames=12, strength=0.2):
        super().__init__((size, size), (frames, size, size))
        phases = torch.rand(frames, size, size, generator=seeded())
        self.register_buffer("masks", torch.exp(2j * math.pi * phases))
        self.strength = torch.nn.Parameter(torch.tensor(strength), requires_grad=False)

    def field(self, x):
        u = fft2(self.masks * x.unsqueeze(-3), norm="ortho")
        return ifft2(u * torch.exp(1j * self.strength * pr.functional.abs2(u)), norm="ortho")

    def per_frame(self):
        return ("masks",)
