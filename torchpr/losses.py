"""Losses for training through a solver. None of them sees the global phase.

The first axis is the batch, unless `dim` names the signal's axes. `reduction` is "mean" over
the items, "sum", or "none" for a value per item.
"""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.metrics.errors import Dim, align, paired, relative_error
from torchpr.noise import Camera, Model, probing
from torchpr.noise.differentiation import evaluate
from torchpr.noise.named import Noise, as_model
from torchpr.operators.base import Operator
from torchpr.problem.inputs import as_mask, read
from torchpr.solvers.base import Solver
from torchpr.tensors import as_choice, as_tensor, cut_to, divide, readable

__all__ = ["l1", "measurement", "mse", "relative_mse", "splitting"]

Reduction = Literal["mean", "sum", "none"]

# Of the mean intensity. It bounds the weight of a dark pixel, and does not move the minimum.
_PEDESTAL = 0.1
_FAINTEST = 1e-12  # of the mean intensity: the least that a noise model is told is predicted


def mse(x_hat: Tensor, x: Tensor, *, dim: Dim = None, reduction: Reduction = "mean") -> Tensor:
    """The mean of |e^{iφ} x̂ − x|², at the best φ of each item.

    Example:
        >>> pr.losses.mse(torch.tensor([-1.0, -3.0]), torch.tensor([1.0, 1.0]))
        tensor(2.)
    """
    x_hat, x, axes = paired(x_hat, x, dim)
    return _reduce(abs2(align(x_hat, x, dim=axes) - x).mean(axes), reduction)


def l1(x_hat: Tensor, x: Tensor, *, dim: Dim = None, reduction: Reduction = "mean") -> Tensor:
    """The mean of |e^{iφ} x̂ − x|, at the φ that `align` finds.

    Example:
        >>> pr.losses.l1(torch.tensor([-1.0, -3.0]), torch.tensor([1.0, 1.0]))
        tensor(1.)
    """
    x_hat, x, axes = paired(x_hat, x, dim)
    return _reduce(sqrt(abs2(align(x_hat, x, dim=axes) - x)).mean(axes), reduction)


def relative_mse(
    x_hat: Tensor, x: Tensor, *, dim: Dim = None, reduction: Reduction = "mean"
) -> Tensor:
    """The square of `relative_error`, so that bright and faint items count alike.

    Example:
        >>> pr.losses.relative_mse(torch.tensor([-3.0, -3.0]), torch.tensor([2.0, 2.0]))
        tensor(0.2500)
    """
    return _reduce(relative_error(x_hat, x, dim=dim).square(), reduction)


def measurement(
    op: Operator,
    x_hat: Tensor,
    b: Tensor,
    *,
    valid: Tensor | None = None,
    noise: Noise | Model | None = None,
    reduction: Reduction = "mean",
) -> Tensor:
    """‖|A x̂| − √b‖²/‖√b‖² over the valid pixels, for training without the truth.

    Negative b counts as 0, and a dark frame adds nothing. A network trained on this alone learns
    to fit the noise; `splitting` prevents that.

    With `noise`, the loss is the mean of that model's `nll` over the valid pixels, in the model's
    own units. Gradients reach the model's parameters too.

    Example:
        >>> op, x = pr.GaussianMatrix(40, 8), torch.randn(8)
        >>> pr.losses.measurement(op, 1.5 * x, op(x))
        tensor(0.2500)
    """
    data = read(op, b, x_hat, valid, name="x_hat", check=False)
    assert data.x is not None
    if noise is not None:
        return _reduce(_mean_nll(as_model(noise), op, x_hat, b, valid), reduction)
    batch = tuple(size or 1 for size in data.batch)
    x = data.x if op.linear else data.x * data.scale
    predicted = op(x.reshape(batch + op.signal_shape)).reshape(data.b.shape)
    scale = data.scale.reshape(-1, *[1] * (data.b.ndim - 1))
    if not op.linear:
        predicted = divide(divide(predicted, scale), scale)
    elif (background := op.detector_background()) is not None:  # which is in the units of b
        predicted = predicted - background + divide(divide(background, scale), scale)
    misfit = (sqrt(predicted) - sqrt(data.b)).square()
    misfit = misfit if data.valid is None else misfit * data.valid
    losses = (misfit.flatten(1).sum(1) / data.count.flatten()).view(batch)
    return _reduce(cut_to(losses, data.batch), reduction)


def splitting(
    model: Callable[..., Tensor],
    op: Operator,
    b: Tensor,
    *,
    valid: Tensor | None = None,
    held_out: float | Tensor = 0.1,
    camera: Camera | None = None,
    generator: torch.Generator | None = None,
    reduction: Reduction = "mean",
) -> Tensor:
    """How badly a model predicts pixels of b that it was not shown, for training with no truth.

    The model is called as `model(b, valid=shown)`, with 0 in the other pixels. The loss is the
    mean Poisson deviance of those, for b scaled to a mean of 1. Its gradient is linear in them,
    so noise that is independent from pixel to pixel averages out, at any level.

    Args:
        model: A solver, or a network that takes the same arguments. A solver that holds no
            operator is given `op`.
        op: The operator that measured b.
        b: Intensities, with their negative values.
        valid: True for the pixels to use at all.
        held_out: The share of the pixels to hide, or True at those pixels.
        camera: Its background is added to the prediction, and its saturated pixels do not count.
        generator: Chooses the pixels.
        reduction: "mean" over the items, "sum" or "none".

    Example:
        >>> op = pr.CodedDiffraction.random((16, 16), num_masks=8)
        >>> b = pr.noise.Poisson(100)(op(torch.rand(2, 16, 16)))
        >>> short, long = (pr.AlternatingGradient(op, steps) for steps in (0, 30))
        >>> bool(pr.losses.splitting(long, op, b) < pr.losses.splitting(short, op, b))
        True
    """
    b = as_tensor(b, "b", op._device())
    if isinstance(held_out, int | float):
        if not 0 < held_out < 1:
            raise ValueError(f"held_out is a share of the pixels, in (0, 1), not {held_out}")
        source = b.device if generator is None or b.is_meta else generator.device
        held_out = torch.rand(b.shape, generator=generator, device=source) < held_out
    hidden = as_tensor(held_out, "held_out").to(b.device).bool().expand(b.shape)
    usable = (
        torch.ones_like(hidden) if valid is None else as_tensor(valid, "valid", b.device).bool()
    )
    shown = usable & ~hidden
    holds_none = isinstance(model, Solver) and model.op is None
    given = {"op": op} if holds_none else {}
    x_hat = model(torch.where(shown, b, 0), valid=shown, **given)

    a, scored = op(x_hat), usable & hidden
    b = b.to(a.dtype)
    if camera is not None:
        a, scored = a + camera.offset(), scored & ~camera.saturated(b)
    axes = tuple(range(-len(op.measurement_shape), 0))
    light = torch.where(shown, b.detach(), 0).clamp_min(0).sum(axes, keepdim=True)
    level = divide(light, shown.sum(axes, keepdim=True).to(a.dtype))
    level = torch.where(level > 0, level, torch.inf)  # a dark frame adds nothing
    a, b = (torch.where(scored, t, 0) / level + _PEDESTAL for t in (a, b))
    deviance = 2 * (a - b + b * (b.clamp_min(_PEDESTAL) / a).log())
    return _reduce(deviance.sum(axes) / scored.sum(axes).clamp_min(1), reduction)


def _mean_nll(model: Model, op: Operator, x: Tensor, b: Tensor, valid: Tensor | None) -> Tensor:
    b = as_tensor(b, "b", op._device())
    a = op(as_tensor(x, "x_hat", b.device))
    a, b = torch.broadcast_tensors(a, b.to(torch.promote_types(a.dtype, b.dtype)))
    if not b.numel():
        return a.flatten(-len(op.measurement_shape)).sum(-1)
    valid = (
        torch.ones_like(b, dtype=torch.bool) if valid is None else as_mask(valid, b.shape, b.device)
    )
    measured, guess = probing.without_gaps(torch.where(valid, b, 0), valid, signed=model.signed)
    axes = tuple(range(-len(op.measurement_shape), 0))
    # As in a solver, the prediction is never quite 0, where a logarithm has no finite slope.
    level = torch.where(valid, a.detach() + measured.detach().abs(), 0).mean(axes, keepdim=True)
    predicted = torch.where(valid, a + _FAINTEST * torch.where(level > 0, level, 1), guess)
    values = evaluate(model.nll, predicted, measured)
    if readable(values) and not torch.compiler.is_compiling() and predicted.isfinite().all():
        probing.require_finite(model.nll, values, predicted, measured, valid)
    return torch.where(valid, values, 0).sum(axes) / valid.sum(axes).clamp_min(1)


def _reduce(losses: Tensor, reduction: Reduction) -> Tensor:
    if as_choice(reduction, "reduction", ("mean", "sum", "none")) == "none":
        return losses
    return torch.mean(losses) if reduction == "mean" else torch.sum(losses)
