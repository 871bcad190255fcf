"""Scans as users write them: chains, a subclass of a shipped scan, and an operator of their own."""

import optics_cases as cases
import torch
from torch import nn

import torchpr as pr
from torchpr import parts

LIGHT = {"wavelength": 532e-9, "pixel": 1e-6}


def draw(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(sum(shape)))


SURFACE = torch.polar(0.5 + 0.5 * draw(2, 16, 16)[0], 3 * draw(2, 16, 16)[1])
OFFSETS = 8 * draw(36, 2)
CORNERS = 2 * torch.cartesian_prod(*[torch.arange(6.0)] * 2) + draw(36, 2)


def lensless(distance=60e-6, surface=SURFACE, offsets=OFFSETS, learn=(), detector=None):
    return pr.Chain(
        (16, 16),
        parts.Shift(offsets, learn="offsets" in learn),
        parts.Multiply(surface, learn="surface" in learn),
        parts.Propagate(distance, **LIGHT, learn="distance" in learn),
        detector=detector or parts.Bin(2),
    )


class Lensless(pr.Operator):
    """The same, written by hand."""

    def __init__(self, distance=60e-6, offsets=OFFSETS):
        super().__init__((16, 16), (len(offsets), 8, 8))
        self.gap = nn.Parameter(torch.tensor(distance))
        self.register_buffer("offsets", offsets)
        self.register_buffer("surface", SURFACE)

    def field(self, x):
        f = torch.fft.fftfreq(16, device=x.device)
        rows, columns = self.offsets.T[..., None, None]
        ramps = torch.exp(-2j * torch.pi * (rows * f[:, None] + columns * f))
        lit = self.surface * torch.fft.ifft2(ramps * torch.fft.fft2(x)[..., None, :, :])
        phase = -torch.pi * 532e-9 * self.gap * (f[:, None] ** 2 + f**2) / 1e-12
        return torch.fft.ifft2(torch.exp(1j * phase) * torch.fft.fft2(lit))

    def detect(self, intensity):
        return intensity.unflatten(-1, (8, 2)).unflatten(-3, (8, 2)).sum((-1, -3))

    def per_frame(self):
        return ("offsets",)


class Flickering(pr.Ptychography):
    """A shipped scan whose detector is covered by a mask that changes from frame to frame."""

    def field(self, x):
        return self.cover * super().field(x)

    def per_frame(self):
        return (*super().per_frame(), "cover")


def flickering(probe=SURFACE[:8, :8], **options):
    op = Flickering(probe, CORNERS * 1e-7, wavelength=1e-10, distance=0.8, pixel=1e-4, **options)
    op.register_buffer("cover", 0.5 + draw(36, 8, 8))
    return op


def _around(op, **options):
    return pr.Chain(op.signal_shape, op, **options)


SCANS = {
    "lensless": lensless,
    "own": Lensless,
    "subclass": flickering,
    "modes": lambda: pr.Chain(
        (20, 20),
        parts.Probe(
            torch.stack([SURFACE[:8, :8], SURFACE[8:, 8:] / 3]), CORNERS, gains=1 + draw(36)
        ),
        parts.Fourier(),
        modes=True,
        detector=[parts.Blur(draw(3, 3) + 9 * torch.eye(3)), parts.Multiply(1 + draw(36, 1, 1))],
    ),
    "windows": lambda: pr.Chain(
        (18, 18),
        parts.Windows(CORNERS.floor(), (8, 8)),
        parts.Multiply(SURFACE[:8, :8]),
        parts.Propagate(1e-5 * (1 + draw(36)), **LIGHT),
    ),
    "spectrum": lambda: pr.Chain(
        (16, 16),
        parts.Shift(OFFSETS),
        parts.Multiply(SURFACE),
        parts.Propagate(3e-5, wavelength=[[500e-9], [550e-9]], pixel=1e-6),
        detector=parts.Mix([0.6, 0.4]),
    ),
    "planes": lambda: pr.Chain(
        (16, 16),
        parts.Shift(OFFSETS[:, None]),
        parts.Multiply(SURFACE),
        parts.Propagate([2e-5, 5e-5], **LIGHT),
        lambda u: u[..., 2:14, :],
    ),
    "1-D": lambda: pr.Chain(
        51, parts.Windows(torch.arange(36), 16), parts.Multiply(SURFACE[0]), parts.Fourier()
    ),
    "microscope": lambda: _around(
        cases.fourier_ptychography(None), detector=parts.Blur([0.1, 0.8, 0.1])
    ),
    "holograms": lambda: pr.Propagation((16, 16), distance=1e-4 * draw(24), **LIGHT),
    "masks": lambda: pr.CodedDiffraction(torch.exp(7j * draw(24, 8, 8))),
}


def sample(op):
    shape = op.signal_shape
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        picture = cases.smooth((shape[0], shape[-1])).to(torch.complex64)
    return picture if len(shape) == 2 else picture[0]
