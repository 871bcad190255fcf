"""Checking that an operator of the user's keeps the contract."""

import warnings

import torch
from torch import Tensor

from torchpr.kernels.eager import is_eager
from torchpr.operators.base import Operator
from torchpr.parts.adjoints import DECLARE, check_linear, check_non_negative, differ, probe
from torchpr.tensors import complex_dtype, readable


def dot_test(op: Operator, *, generator: torch.Generator | None = None) -> float:
    """How far `op.adjoint` is from the adjoint of `op.field`: about 1e-7 in single precision.

    Returns |⟨Ax, u⟩ − ⟨x, Aᴴu⟩| over the typical size of those products, for random x and u. A
    wrong adjoint gives a number near 1. The global random stream is not used.

    Example:
        >>> pr.dot_test(pr.GaussianMatrix(64, 16).double()) < 1e-13
        True
    """
    like = op._like()
    dtype = complex_dtype(like.dtype)
    generator = generator or torch.Generator().manual_seed(0)

    def draw(shape: torch.Size) -> Tensor:
        size = (2, 3, *op.batch_shape, *shape)
        values = torch.randn(size, dtype=dtype, generator=generator, device=generator.device)
        return values.to(like.device)

    x, u = draw(op.signal_shape), draw(op.field_shape)
    with torch.no_grad():
        ax, au = op.field(x), op.adjoint(u)
    for name, got, wanted in (("field", ax, u), ("adjoint", au, x)):
        if got.shape != wanted.shape:
            raise ValueError(
                f"{name} returned shape {tuple(got.shape)} for a (2, 3) batch, not "
                f"{tuple(wanted.shape)}. It must keep leading axes and work on the last ones."
            )
    left = (ax.conj() * u).cpu().flatten(2).sum(2, dtype=torch.complex128)
    right = (x.conj() * au).cpu().flatten(2).sum(2, dtype=torch.complex128)
    size = left.norm() + right.norm()
    return float(2 * (left - right).norm() / size) if size else 0.0


def verify(op: Operator, like: Tensor) -> None:
    """Raise if what the user wrote would make a solver wrong. It looks once at each operator.

    A `detect` whose weights are being learned is looked at every time.
    """
    own_field = op._inherits("adjoint", Operator)
    own_detect = op._writes_detect()
    own_forward = not op._inherits("forward", Operator)
    written = own_field or own_detect or own_forward or _writes_field(op)
    if not written or not (is_eager() and readable(like)):
        return
    name = type(op).__name__
    if not op._verified:
        x = probe(
            (*op.batch_shape, *op.signal_shape), like.new_empty(0, dtype=complex_dtype(like.dtype))
        )
        if own_field or own_detect:
            _check_maps(op, x, own_field, own_detect)
        if op.linear and not own_field and _writes_field(op):
            _check_beside_adjoint(op, x)
        if own_forward:
            _check_forward(op, x)
    if own_detect and (not op._verified or any(p.requires_grad for p in op.parameters())):
        intensity = like.real.new_zeros(*op.batch_shape, *op._intensity_shape())
        check_non_negative(op.detect, intensity, f"{name}.detect")
    op._verified = True


@torch.no_grad()
def _check_maps(op: Operator, x: Tensor, own_field: bool, own_detect: bool) -> None:
    name, items = type(op).__name__, len(op.batch_shape)
    u = check_linear(op.field, x, f"{name}.field", linear=op.linear) if own_field else op.field(x)
    if not own_detect and u.shape[items:] != op.field_shape:
        raise ValueError(
            f"{name}.field returns shape {tuple(u.shape[items:])}, but measurement_shape asks for "
            f"{tuple(op.field_shape)}. Correct it, or write the detect that leads to it."
        )
    if own_detect:
        intensity = probe((*op.batch_shape, *op._intensity_shape()), x.real)
        shape = check_linear(op.detect, intensity, f"{name}.detect").shape[items:]
        if shape != op.measurement_shape:
            raise ValueError(
                f"{name}.detect returns shape {tuple(shape)}, but measurement_shape is "
                f"{tuple(op.measurement_shape)}. Give the shape after detect. To put a detector "
                "behind another operator, use pr.Chain(op.signal_shape, op, detector=...)."
            )


def _writes_field(op: Operator) -> bool:
    return not type(op).field.__module__.startswith("torchpr.")


@torch.no_grad()
def _check_beside_adjoint(op: Operator, x: Tensor) -> None:
    """A field with an adjoint of its own need only be linear over the reals."""
    u = op.field(x[None])
    if differ(op.field(-2 * x[None]), -2 * u) and not differ(op.field(x[None]), u):
        raise ValueError(
            f"{type(op).__name__}.field is not linear, so it has no adjoint. {DECLARE}"
        )


@torch.no_grad()
def _check_forward(op: Operator, x: Tensor) -> None:
    """Solvers never call `forward`, so it must be what `field` and `detect` say."""
    devices = [] if x.is_cpu else [x.device]
    with torch.random.fork_rng(devices, device_type="cuda" if x.is_cpu else x.device.type):
        theirs, again = op.forward(x), op.forward(x)
    ours = Operator.forward(op, x)
    if theirs.shape == ours.shape and not differ(theirs, ours):
        return
    trouble = (
        f"{type(op).__name__}.forward is not |field(x)|², and solvers never call it. Put optics in "
        "field, binning, blur or gains in detect, an offset in detector_background, and noise or "
        "saturation in a model from pr.noise."
    )
    if theirs.shape != ours.shape or torch.equal(theirs, again):
        raise ValueError(trouble)
    warnings.warn(f"{trouble} What it adds is random, so it is taken for noise.", stacklevel=2)
