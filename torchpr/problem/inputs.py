"""From what the user passes to a `Problem`: casts, checks, and the scaling of b."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.kernels.eager import is_bare
from torchpr.limits import require_memory
from torchpr.noise.model import Model
from torchpr.noise.probing import probe
from torchpr.noise.statistics import level
from torchpr.operators.base import LinearMap, Operator
from torchpr.operators.gram import Gram
from torchpr.operators.probing import looks_structured
from torchpr.operators.verification import verify
from torchpr.problem.nonlinear import NonlinearProblem
from torchpr.problem.problem import Problem
from torchpr.problem.validation import HeldOut, choose_pixels, leave_out
from torchpr.tensors import (
    all_finite,
    as_tensor,
    at_least_one,
    broadcasts_to,
    complex_dtype,
    joint_shape,
    readable,
    scramble,
)

_WORKING_COPIES = 4  # of b, at the least


@dataclass(frozen=True)
class Inputs:
    """Checked input on one flat batch axis, scaled as in `Problem`."""

    b: Tensor
    x: Tensor | None
    valid: Tensor | None
    count: Tensor
    scale: Tensor
    batch: torch.Size  # the user's; an empty axis of it is given one dark item here
    held_out: HeldOut | None = None
    measured: Tensor | None = None  # the user's b, for a model whose slope is derived
    robust: bool | Tensor = False


def read(
    op: Operator,
    b: Tensor,
    x: Tensor | None,
    valid: Tensor | None,
    *,
    name: str = "x0",
    noise: Model | None = None,
    check: bool = True,
) -> Inputs:
    """Check b, a signal called `name`, and `valid`. Scale them as the `noise` model asks."""
    b = as_tensor(b, "b", op._device())
    if b.is_complex():
        raise TypeError("b is complex, but intensities are real. Pass op(x) or field.abs() ** 2.")
    batch = op._check(b, "b", op.measurement_shape)
    if x is not None:
        x = as_tensor(x, name, b.device)
        batch = _joint_batch(batch, op._check(x, name, op.signal_shape), name)
    if valid is not None:
        valid = as_mask(valid, batch + op.measurement_shape, b.device)
    filled = torch.Size([size or 1 for size in batch])
    if filled != batch:
        b, valid = at_least_one(b, b.ndim - len(op.measurement_shape)), None
        x = None if x is None else at_least_one(x, x.ndim - len(op.signal_shape))
    items, shape = math.prod(filled), filled + op.measurement_shape
    precision = op._precision(b)
    verify(op, b.new_empty(0, dtype=precision))
    require_memory(
        _WORKING_COPIES * precision.itemsize * math.prod(shape),
        f"Solving for intensities of shape {tuple(shape)}",
        "Pass fewer items at a time.",
        b.device,
    )

    # Double data for a single-precision operator is narrowed only after it is scaled.
    b = b.to(torch.promote_types(b.dtype, precision) if b.is_floating_point() else precision)
    b = b.expand(shape).reshape(items, *[1] * len(op._mode_axis), *op.measurement_shape)
    per_item = (items, *[1] * len(op.signal_shape))
    count = b.new_full(per_item, op.measurement_shape.numel())
    if valid is not None:
        valid = valid.reshape(b.shape)
        b = torch.where(valid, b, 0)
        count = valid.flatten(1).sum(1).view(per_item).clamp_min(1).to(b.dtype)
        valid = valid.to(precision)
    if check:
        require_finite(b, "b", "Mark such pixels as bad with valid=b.isfinite().")
    measured, signed = None, noise is not None and noise.signed
    if check and not signed:
        op._check_values(b)
    robust: bool | Tensor = noise is not None and bool(noise.robust)
    if noise is not None and noise.is_derived:
        flags = None if valid is None else valid.reshape(shape) > 0
        measured, likeliest, robust = probe(
            noise, b.reshape(shape), flags, check=check and _checkable(b)
        )
        b = likeliest.reshape(b.shape)
    b, scale = _normalize(b, valid, count, robust, signed)
    b, scale, count = b.to(precision), scale.to(precision).view(per_item), count.to(precision)
    if x is not None:
        if check:
            require_finite(x, name, "Replace it, or leave it out for the default start.")
        x = x.to(complex_dtype(precision) if x.is_complex() else precision)
        x = _flat(x, filled, op) / torch.where(scale > 0, scale, torch.inf)
    return Inputs(b, x, valid, count, scale, batch, None, measured, robust)


def for_validation(data: Inputs, share: float) -> Inputs:
    """The same, with a share of the pixels taken out, and the rest scaled to a mean of 1 again."""
    b = data.b.clone(memory_format=torch.contiguous_format)
    valid = torch.ones_like(b) if data.valid is None else torch.empty_like(b).copy_(data.valid)
    held_out = leave_out(b, valid, choose_pixels(b[0].numel(), share, b.device).expand(len(b), -1))
    count = valid.flatten(1).sum(1).view_as(data.count).clamp_min(1)
    mean = level(b.clamp_min(0), valid, count, data.robust)
    mean = torch.where(mean > 0, mean, 1)
    root = mean.sqrt().view_as(data.scale)
    b, x = b / mean.view(-1, *[1] * (b.ndim - 1)), None if data.x is None else data.x / root
    held_out = held_out._replace(b=held_out.b / mean[:, None])
    scale = data.scale * root
    return replace(data, b=b, x=x, valid=valid, count=count, scale=scale, held_out=held_out)


def pose(op: Operator, data: Inputs, noise: Model, *, real: bool, regularized: bool) -> Problem:
    """Add to the data what a solver needs to know of the operator and the noise."""
    b, linear = data.b, _model_on(data.b.device, op)
    gram, real = linear.gram(), real or op.real_signal
    if not isinstance(gram, Gram):
        raise TypeError(
            f"gram() returned {type(gram).__name__}. Wrap it: DiagonalGram(diagonal), "
            "FourierGram(spectrum), or DenseGram(matrix) with A itself as the matrix."
        )
    structured: bool | Tensor = bool(op.structured) or not op.linear
    probed = None
    if op.structured is None and op.linear:
        probed = looks_structured(linear.field, op.signal_shape, op.batch_shape, b)
        structured = probed.any()
    problem = kind_of_problem(op)(
        op=op,
        linear=linear,
        b=b,
        valid=data.valid,
        count=data.count,
        scale=data.scale,
        measured=data.measured,
        robust=data.robust,
        background=None,
        noise=noise,
        metric=gram.prepare(b.dtype if real else complex_dtype(b.dtype), len(op.signal_shape)),
        gauge=1 + scramble(op.signal_shape, b.dtype, b.device),
        real=real,
        regularized=regularized,
        structured=structured,
        probed=probed,
        batch_shape=data.batch,
        held_out=data.held_out,
    )
    problem.background = problem.scaled(op.detector_background())
    problem.constants = noise.constants(problem)
    return problem


def kind_of_problem(op: Operator) -> type[Problem]:
    return Problem if op.linear else NonlinearProblem


def _model_on(device: torch.device, op: Operator) -> LinearMap:
    """The operator's maps. One with no tensors has no device, and is probed on that of b."""
    if device.type == "cpu" or op._device() is not None:
        return op._model()
    with device:
        linear = op._model()
        gram = linear.gram()
    return linear._replace(gram=lambda: gram)


def warn_if_too_few(problem: Problem) -> None:
    """Warn when there are no more measurements than real unknowns."""
    if torch.compiler.is_dynamo_compiling():  # a warning would break the graph
        return
    fewest = problem.op.measurement_shape.numel()
    if problem.valid is not None and _checkable(problem.count):
        fewest = int(problem.valid.flatten(1).sum(1).min())
    if fewest <= problem.unknowns:
        warnings.warn(
            f"{fewest} valid measurements cannot determine {problem.op.signal_shape.numel()} "
            f"{'real' if problem.real else 'complex'} unknowns: more than {problem.unknowns} are "
            f"needed, and about {2 * problem.unknowns} for a quick recovery. Add measurements, "
            f"{'' if problem.real else 'pass real=True if x is real, '}or give a prior.",
            stacklevel=4,
        )


def _normalize(
    b: Tensor, valid: Tensor | None, count: Tensor, robust: bool | Tensor, signed: bool
) -> tuple[Tensor, Tensor]:
    """Return b over its mean, and the root of that mean."""
    column = (-1, *[1] * (b.ndim - 1))
    # Dividing by the peak first keeps the sum in range. It cancels, so it needs no gradient.
    peak = b.detach().flatten(1).amax(1)
    peak = torch.where(peak > 0, peak, 1)
    b = b / peak.view(column)
    spare = is_bare(b)  # then this copy is written over: fresh pages cost more than the arithmetic
    light = b.clamp_min_(0) if spare and not signed else b.clamp_min(0)
    b = b if signed else light
    mean = level(light, valid, count, robust)
    divisor = torch.where(mean > 0, mean, torch.inf).view(column)
    b = b.div_(divisor) if spare else b / divisor
    return b if robust is False else b.clamp_max(1e12), peak.sqrt() * sqrt(mean)


def as_mask(valid: Tensor, shape: torch.Size, device: torch.device) -> Tensor:
    """`valid`, checked, as booleans of this shape."""
    valid = as_tensor(valid, "valid", device)
    if valid.device != device:
        raise ValueError(f"valid is on {valid.device} and b on {device}. Move it with .to().")
    if not broadcasts_to(valid.shape, shape):
        raise ValueError(
            f"valid has shape {tuple(valid.shape)}, which does not broadcast against b's "
            f"{tuple(shape)}. Give one flag for each pixel of a frame, or of b."
        )
    if valid.dtype != torch.bool and _checkable(valid):
        flags = valid.float()
        if ((flags != 0) & (flags != 1) & (flags != 255)).any():
            raise ValueError("valid holds flags, not weights. Pass booleans, such as valid > 0.")
    return valid.bool().expand(shape)


def _flat(x: Tensor, batch: torch.Size, op: Operator) -> Tensor:
    return x.expand(batch + op.signal_shape).reshape(-1, *op.signal_shape)


def _joint_batch(of_b: torch.Size, of_x: torch.Size, name: str) -> torch.Size:
    if of_b == of_x or not of_x:
        return of_b
    try:
        return joint_shape(of_b, of_x)
    except RuntimeError:
        raise ValueError(
            f"{name} has batch shape {tuple(of_x)} and b has {tuple(of_b)}. "
            "Give one signal, or one for each item."
        ) from None


def _checkable(t: Tensor) -> bool:
    return not torch.compiler.is_compiling() and readable(t)


def require_finite(t: Tensor, name: str, fix: str) -> None:
    if torch.compiler.is_compiling():
        torch._assert_async(t.isfinite().all(), f"{name} holds NaN or infinite values. {fix}")
    elif readable(t) and not all_finite(t):
        raise ValueError(f"{name} holds {int((~t.isfinite()).sum())} NaN or infinite values. {fix}")
