"""The pattern that a regular raster leaves on a reconstruction.

If g is periodic on the lattice of the positions, then x·g under the probe P/g gives the same frames
as x under P. A fit of both therefore picks up some g. Its Fourier coefficients are those of x at
the points of the reciprocal lattice. A crystal may have a reflection at such a point too. It is
told apart by the probe: a wrong coefficient adds a shifted copy to the probe's spectrum.
"""

import math

import torch
from torch import Tensor
from torch.fft import fft2, fftfreq, ifft2

from torchpr.functional import sgn
from torchpr.operators.ptychography import Ptychography
from torchpr.operators.scanning import illumination
from torchpr.tensors import divide

_FEWEST = 9  # positions
_IN_STEP = 0.9  # |mean of exp(2πi k·position)|, above which the frames hardly see a frequency
_BLUR = 0.6  # steps: a Gaussian of this width leaves under a thousandth of the pattern
_FAINT = 3e-3  # a coefficient that is too small to be told from a reflection, or to matter
_SAMPLES_OWN = 0.1  # of a coefficient: the least share by which it must narrow the probe's spectrum
_FLAT = 1e-4  # relative spread of |x| in a pure phase object


@torch.no_grad()
def remove_raster(op: Ptychography, x: Tensor) -> Tensor:
    """x without the pattern of a regular scan, which is moved into the probe of `op` in place.

    The frames cannot tell whose that pattern is, so they stay the same. If the positions lie on no
    lattice, x is returned as it is. A pure phase object stays one.

    Args:
        op: The instrument, after a fit in which its probe was learned.
        x: One signal.

    Example:
        >>> steps = torch.arange(8) * 4e-8
        >>> optics = dict(wavelength=1e-10, distance=0.16, pixel=1e-4)  # a pixel of 10 nm
        >>> grid = 1 + 0.2 * torch.cos(torch.arange(44) * torch.pi / 2).expand(44, 44) + 0j
        >>> op = pr.Ptychography(1 / grid[:16, :16], torch.cartesian_prod(steps, steps), **optics)
        >>> bool(pr.remove_raster(op, grid).abs().std() < 0.01)
        True
    """
    if not isinstance(op, Ptychography) or op.batch_shape:
        raise TypeError(f"op must be a Ptychography for one item, not {type(op).__name__}")
    if x.shape != op.signal_shape or not x.is_complex():
        raise ValueError(f"x must be one complex signal of shape {tuple(op.signal_shape)}")
    scan = op.scan()
    positions = scan.positions.cpu().double()
    if (steps := _lattice(positions)) is None:
        return x
    harmonics, in_step = (each.to(x.device) for each in _harmonics(steps, positions))
    if not len(harmonics):
        return x
    width = _BLUR * steps.norm(dim=1).max().item()
    weight = _blurred(illumination(scan, x.shape[-2:]), width).real
    weight = (weight / weight.max()).square()
    on_sample, on_probe = (_Waves(harmonics, each) for each in (x, scan.probe))
    probe, pure_phase = scan.probe, bool(x.abs().std() < _FLAT * x.abs().mean())
    in_step, pictures = in_step.to(x.dtype), []
    for picture in x.reshape(-1, *x.shape[-2:]):
        level = weight * picture * _blurred(picture, width).conj()
        shares = on_sample.coefficients(level) * divide(1.0, level.sum().abs())
        shares = shares * ~_reflections(probe, shares * in_step, on_probe)
        pattern, window = on_sample.pattern(shares), on_probe.pattern(shares * in_step)
        pattern, window = (sgn(each) if pure_phase else each for each in (pattern, window))
        pictures.append(picture / pattern)
        probe = probe * window
    op.probe().copy_(probe.view_as(op.probe()))
    return torch.stack(pictures).view_as(x)


class _Waves:
    """Plane waves of any frequencies, in cycles a pixel, over the last two axes of `like`."""

    def __init__(self, frequencies: Tensor, like: Tensor) -> None:
        pixels = (torch.arange(n).to(frequencies) for n in like.shape[-2:])
        self.down, self.across = (
            torch.exp(2j * math.pi * torch.outer(k, r)).to(like.dtype)
            for k, r in zip(frequencies.T, pixels, strict=True)
        )

    def coefficients(self, picture: Tensor) -> Tensor:
        return ((self.down.conj() @ picture) * self.across.conj()).sum(1)

    def pattern(self, coefficients: Tensor) -> Tensor:
        return 1 + (self.down.T * coefficients) @ self.across

    def __getitem__(self, index: int) -> Tensor:
        return torch.outer(self.down[index], self.across[index])


def _lattice(positions: Tensor) -> Tensor | None:
    """Two steps, as rows, of which the positions are nearly whole multiples if any steps are."""
    if len(positions) < _FEWEST:
        return None
    offsets = positions - positions[(positions - positions.mean(0)).norm(dim=1).argmin()]
    offsets = offsets[offsets.norm(dim=1).argsort()]
    others = offsets[offsets.norm(dim=1) > 0.5]  # a place may be visited twice
    if not len(others):
        return None
    sideways = (others @ torch.stack([others[0, 1], -others[0, 0]])).abs()
    if not len(second := others[sideways > others[0].square().sum() / 2]):
        return None
    steps, origin, count = torch.stack([others[0], second[0]]), 0 * others[0], _FEWEST
    while count < 2 * len(offsets):  # outwards, so that small errors never add up to a whole step
        near = offsets[:count]
        whole = torch.nn.functional.pad(
            ((near - origin) @ steps.inverse()).round(), (0, 1), value=1
        )
        if torch.linalg.matrix_rank(whole) == 3:
            steps, (origin,) = torch.linalg.lstsq(whole, near).solution.split(2)
        count *= 2
    return steps


def _harmonics(steps: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    """The frequencies that all positions see in one phase, and the mean of that phasor."""
    orders = (torch.arange(-n, n + 1).to(steps) for n in (steps.abs().sum(1) / 2 + 1).long())
    frequencies = torch.cartesian_prod(*orders) @ steps.inverse().T
    folded = frequencies + 1e-3  # of two that are the same wave at the Nyquist limit, keep one
    frequencies = frequencies[(folded.abs() < 0.5).all(1) & frequencies.any(1)]
    some = positions[:: len(positions) // 1000 + 1]
    in_step = torch.exp(2j * math.pi * (frequencies @ some.T)).mean(1)
    kept = in_step.abs() > _IN_STEP
    return frequencies[kept].float(), in_step[kept].to(torch.complex64)


def _reflections(probe: Tensor, shares: Tensor, waves: _Waves) -> Tensor:
    """True for the coefficients that would widen the probe's spectrum, and so are the sample's."""
    pattern, own = waves.pattern(shares), torch.zeros_like(shares, dtype=torch.bool)

    def spread(pattern: Tensor) -> Tensor:
        spectrum = torch.linalg.vector_norm(fft2(probe * pattern), dim=0)
        return spectrum.sum() / spectrum.norm()

    with_all = spread(pattern)
    for index in (shares.abs() > _FAINT).nonzero().flatten().tolist():
        without = spread(pattern - shares[index] * waves[index])
        own[index] = without < with_all * (1 - _SAMPLES_OWN * shares[index].abs())
    return own


def _blurred(picture: Tensor, width: float) -> Tensor:
    """By a Gaussian, with nothing beyond the edges."""
    rows, columns = picture.shape
    size = rows + math.ceil(3 * width), columns + math.ceil(3 * width)
    down, across = (fftfreq(n, device=picture.device) for n in size)
    kernel = torch.exp(-2 * (math.pi * width) ** 2 * (down[:, None] ** 2 + across**2))
    return ifft2(fft2(picture, size) * kernel)[:rows, :columns]
