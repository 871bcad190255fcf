"""How much b says about each spatial frequency of a phase."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.tensors import divide, scramble

Curvature = Callable[[Tensor], Tensor]


def phase_curvature(problem: Problem, x: Tensor, u: Tensor, weight: Tensor) -> Curvature:
    """Of ½Σ weight·(intensity − b)², along a move of the phase of x, whose field is u."""

    def curvature(move: Tensor) -> Tensor:
        change = problem.detect(2 * (u.conj() * problem.field(1j * x * move)).real)
        return (weight * change.square()).flatten(1).sum(1).view(-1, 1, 1)

    return curvature


def frequencies(x: Tensor) -> Tensor:
    """|k| for each entry of the FFT of the pictures x, in cycles a pixel."""
    rows, columns = (torch.fft.fftfreq(n, dtype=x.real.dtype, device=x.device) for n in x.shape[1:])
    return (rows[:, None].square() + columns.square()).sqrt()


def phase_transfer(curvature: Curvature, x: Tensor, wanted: Tensor) -> Tensor:
    """The curvature of unit modes of the `wanted` frequencies: probed at each octave of x."""
    longest, grid = max(x.shape[1:]), frequencies(x)
    top = max(int(math.log2(longest)) - 1, 0)
    of_grid, octave = ((k * longest).clamp_min(0.5).log2() for k in (grid, wanted))
    turns = torch.exp(1j * math.tau * scramble(grid.shape, grid.dtype, grid.device))
    logarithm = torch.zeros_like(wanted)
    for ring in range(top + 1):
        probe = torch.fft.ifft2(turns * ((of_grid - ring).abs() < 0.3), norm="ortho").real
        found = divide(curvature(probe), probe.square().sum()) + torch.finfo(probe.dtype).eps
        logarithm = logarithm + (1 - (octave.clamp(0, top) - ring).abs()).clamp_min(0) * found.log()
    return logarithm.exp()
