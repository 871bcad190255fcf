"""Losses for training through a solver. None of them sees the global phase.

The first axis is the batch, unless `dim` names the signal's axes. `reduction` is "mean" over
the items, "sum", or "none" for a value per item.
"""

from typing import Literal

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.metrics import Dim, align, paired, relative_error
from torchpr.operators.base import Operator
from torchpr.problem.inputs import read
from torchpr.tensors import as_choice, cut_to, divide

__all__ = ["l1", "measurement", "mse", "relative_mse"]

Reduction = Literal["mean", "sum", "none"]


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
    reduction: Reduction = "mean",
) -> Tensor:
    """‖|A x̂| − √b‖²/‖√b‖² over the valid pixels, for training without the truth.

    Negative b counts as 0, and a dark frame adds nothing. To keep a network from fitting the
    noise, give the solver some of the pixels as `valid` and this loss the others.

    Example:
        >>> op, x = pr.GaussianMatrix(40, 8), torch.randn(8)
        >>> pr.losses.measurement(op, 1.5 * x, op(x))
        tensor(0.2500)
    """
    data = read(op, b, x_hat, valid, name="x_hat", check=False)
    assert data.x is not None
    batch = tuple(size or 1 for size in data.batch)
    predicted = op(data.x.reshape(batch + op.signal_shape)).reshape(data.b.shape)
    if (background := op.detector_background()) is not None:  # which is in the units of b
        scale = data.scale.reshape(-1, *[1] * (data.b.ndim - 1))
        predicted = predicted - background + divide(divide(background, scale), scale)
    misfit = (sqrt(predicted) - sqrt(data.b)).square()
    misfit = misfit if data.valid is None else misfit * data.valid
    losses = (misfit.flatten(1).sum(1) / data.count.flatten()).view(batch)
    return _reduce(cut_to(losses, data.batch), reduction)


def _reduce(losses: Tensor, reduction: Reduction) -> Tensor:
    if as_choice(reduction, "reduction", ("mean", "sum", "none")) == "none":
        return losses
    return torch.mean(losses) if reduction == "mean" else torch.sum(losses)
