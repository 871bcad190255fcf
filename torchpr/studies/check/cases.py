"""What is computed both on a device and on the CPU, to be compared."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchpr as pr
from torchpr.studies.check.operators import OPERATORS

_ROUNDING = 1e-3  # far above what a few steps leave in single precision, and far below any fault
_CONVOLUTIONS = 1e-2  # cuDNN rounds their inputs to 10 bits by default


class Case(NamedTuple):
    """`compute` gets the operator, two signals, and the same with an error, for a start."""

    name: str
    operator: Callable[[], pr.Operator]
    compute: Callable[[pr.Operator, Tensor, Tensor], list[Tensor]]
    limit: float = _ROUNDING  # of the relative difference in any of the results


def cases() -> Iterator[Case]:
    for name, operator in OPERATORS.items():
        yield Case(name, operator, _frames_and_steps)
    masks, scan = OPERATORS["CodedDiffraction"], OPERATORS["Ptychography, far field"]
    for mode, steps in (("unrolled", 5), ("checkpoint", 5), ("implicit", 12)):
        options: dict[str, Any] = {"steps": steps, "gradient": mode, "learn": mode != "implicit"}
        yield Case(f'gradient="{mode}"', masks, partial(_trained, **options))
    yield Case('noise="robust"', masks, _robust)
    yield Case("solve, from no start", masks, _solved)
    yield Case("MinibatchPIE", scan, _passes)
    yield Case("priors.Learned", masks, _denoised, _CONVOLUTIONS)
    sound = OPERATORS["Spectrogram"]
    yield Case("SpectrogramToWaveform", sound, _inverted)
    yield Case("SpectrogramToWaveform, mel", sound, partial(_inverted, bands=8))
    yield Case("audio.integrate_phase", sound, _integrated)


def _frames_and_steps(op: pr.Operator, x: Tensor, start: Tensor) -> list[Tensor]:
    return [op(x), *_trained(op, x, start, steps=3, learn=True)]


def _trained(op: pr.Operator, x: Tensor, start: Tensor, **options: Any) -> list[Tensor]:
    """A layer's result, and its gradients by the amplitudes and by all that is learned."""
    layer = pr.AlternatingGradient(op, **options).to(x.device, x.real.dtype)
    b = op(x).detach()
    amplitudes = (b + 0.01 * b.mean()).sqrt().requires_grad_()
    found = layer(amplitudes.square(), start)
    loss = pr.losses.mse(found, start)
    return [found, *torch.autograd.grad(loss, [amplitudes, *layer.parameters()])]


@torch.no_grad()
def _robust(op: pr.Operator, x: Tensor, start: Tensor) -> list[Tensor]:
    """With no gradient, since that of a median can jump with rounding."""
    return [pr.AlternatingGradient(op, 3, noise="robust")(op(x), start)]


@torch.no_grad()
def _solved(op: pr.Operator, x: Tensor, start: Tensor) -> list[Tensor]:
    return [pr.align(pr.AlternatingGradient(op).solve(op(x), tol=1e-5).x, x, dim=(-2, -1))]


@torch.no_grad()
def _passes(op: pr.Operator, x: Tensor, start: Tensor) -> list[Tensor]:
    return [pr.MinibatchPIE(op, 3)(op(x[0]), start[0]), *op.parameters()]


@torch.no_grad()
def _denoised(op: pr.Operator, x: Tensor, start: Tensor) -> list[Tensor]:
    return [pr.priors.Learned().to(x.device, x.real.dtype)(start)]


def _inverted(op: pr.Operator, x: Tensor, start: Tensor, bands: int | None = None) -> list[Tensor]:
    """From a given start, since rounding can change the path along which a phase is integrated."""
    values, mel = op(x.real).sqrt(), None
    if bands is not None:
        centres = torch.arange(bands + 1.0).repeat_interleave(2)[1:] - torch.arange(bands)[:, None]
        mel = (1.5 - centres.abs()).clamp_min(0).T.to(values)
        values = mel.T @ values
    layer = pr.audio.SpectrogramToWaveform(32, 3, hop_length=8, power=1, mel=mel).to(values)
    found = layer(values.requires_grad_(), x0=start.real)
    return [found, *torch.autograd.grad(pr.losses.mse(found, start.real, dim=-1), values)]


def _integrated(op: pr.Operator, x: Tensor, start: Tensor) -> list[Tensor]:
    """True differences give the true phase along any path, but for a constant."""
    u = op.field(x)
    found = pr.audio.integrate_phase(1 + u.abs(), u.angle().diff(), u.angle().diff(dim=-2))
    return [(found - found[..., :1, :1]).cos()]
