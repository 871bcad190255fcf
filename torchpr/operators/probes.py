"""The incoherent modes of a probe, (modes, rows, columns)."""

import itertools

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.tensors import divide

MOST_MODES = 32  # beams are described by up to about ten

_WEAK = 0.15  # amplitude of a new mode: enough to grow soon, and little enough to do no harm


def grown(probe: Tensor, modes: int) -> Tensor:
    """A first guess at the modes of a probe: itself, and weak copies times 1st, 2nd, … powers of r.

    That is the form of the modes of a Gaussian beam that is partly coherent.
    """
    down, across = (torch.linspace(-1, 1, n).to(probe) for n in probe.shape)
    orders = ((k, n - k) for n in itertools.count(1) for k in range(n + 1))
    found = [probe]
    for i, j in itertools.islice(orders, modes - 1):
        mode = probe * down[:, None] ** i * across**j
        for other in found:
            mode = mode - other * divide((other.conj() * mode).sum(), abs2(other).sum())
        found.append(mode * _WEAK * divide(probe.norm(), mode.norm()))
    return torch.stack(found) / (1 + (modes - 1) * _WEAK**2) ** 0.5


def orthogonal(probe: Tensor) -> Tensor:
    """The modes that give the same light and are orthogonal, the strongest first."""
    rows = probe.flatten(1) / probe.abs().max()
    mixing = torch.linalg.eigh((rows @ rows.mH).nan_to_num().cpu()).eigenvectors.flip(1)
    mixing = mixing * torch.sgn(mixing.diagonal() + (mixing.diagonal() == 0)).conj()
    return (mixing.mH.to(probe) @ probe.flatten(1)).view_as(probe)
