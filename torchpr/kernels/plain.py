"""The fused pass in plain PyTorch: the formulas that the C kernel is held equal to."""

import copy

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.kernels.framing import FramedWay
from torchpr.kernels.job import Job, Sweep
from torchpr.kernels.pairs import mix, real_dot, times
from torchpr.kernels.way import Way
from torchpr.tensors import binned, repeated


def sweep(job: Job) -> Sweep:
    """Take x to the detector and back."""
    optics, x, b, weighting, valid, background, tangent, want = job

    def masked(t: Tensor) -> Tensor:
        return t if valid is None else t * valid

    def recorded(t: Tensor) -> Tensor:
        return binned(optics.binning, _total(t, 2))

    def spread(t: Tensor) -> Tensor:
        return repeated(optics.binning, t).unsqueeze(2)

    out: dict[str, Tensor] = {}
    way = FramedWay(optics, x.shape) if optics.hop else Way(optics, x.shape)
    v = way.there(x, b.shape[1:])
    a = b  # stands in where nothing depends on the intensity
    if weighting is not None or "intensity" in want or "misfit" in want:
        a = recorded(real_dot(v, v))
        out["intensity"] = a = a if background is None else a + background
    if "misfit" in want:
        out["misfit"] = masked((sqrt(a) - sqrt(b)).square()).sum((-2, -1))
    if not set(want) - {"intensity", "misfit"}:
        return Sweep(**{name: out[name] for name in want})

    w = masked(b if weighting is None else weighting(a, b))
    if tangent is None:
        out |= way.back(times(spread(w), v), want) | {"background": w}
    else:  # x ↦ Aᴴ(w·v) is a gradient, so its Jacobian is symmetric, and the way back is the same
        other = copy.copy(way)
        q = other.there(tangent, b.shape[1:])
        t = masked(recorded(real_dot(v, q)))
        out["b"], out["background"] = t, torch.zeros_like(t)
        if weighting is not None:
            by_a, by_b, by_constants = weighting.derivatives(a, b)
            out["b"], out["background"] = by_b * t, by_a * t
            if "constants" in want:
                out["constants"] = torch.stack([(by * t).sum((1, 2, 3)) for by in by_constants], 1)
        if weighting is None:
            r = times(spread(w), q)
        else:
            r = mix(spread(w), q, spread(2 * out["background"]), v)
        out |= way.back(r, want)
        if learned := [name for name in ("masks", "filter") if name in want]:
            for name, share in other.back(times(spread(w), v), learned).items():
                out[name] = out[name] + share
    if background is not None and "background" in want:
        out["background"] = out["background"].sum_to_size(background.shape)
    return Sweep(**{name: out[name] for name in want})


def _total(t: Tensor, axis: int) -> Tensor:
    return t.squeeze(axis) if t.shape[axis] == 1 else t.sum(axis)
