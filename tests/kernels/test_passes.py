"""Chains that are compiled to passes, against their parts applied one by one."""

import pytest
import torch
from cases import randn
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torchpr as pr
from torchpr import parts
from torchpr.kernels.library import library
from torchpr.operators.passes import Pass, compiled

LIGHT = {"wavelength": 5e-7, "pixel": 2e-6}


def mask(*shape, **options):
    return parts.Multiply(randn(*shape, seed=sum(shape)).cfloat(), learn=True, **options)


# Each gives parts for a field that has this size in space.
PIECES = {
    "mask": lambda size: [mask(*size)],
    "frames": lambda size: [mask(3, *size)],
    "more frames": lambda size: [mask(2, 1, *size)],
    "own masks": lambda size: [mask(2, *size, per_item=True)],
    "lens": lambda size: [parts.Fourier()],
    "centred lens": lambda size: [parts.Fourier(centered=True)],
    "inverse lens": lambda size: [parts.Fourier(inverse=True)],
    "4f": lambda size: [
        parts.Fourier(centered=True),
        mask(*size),
        parts.Fourier(centered=True, inverse=True),
    ],
    "propagate": lambda size: [parts.Propagate(3e-5, **LIGHT, learn=True)],
    "planes": lambda size: [parts.Propagate([1e-5, 3e-5, 5e-5], **LIGHT)],
    "pad": lambda size: [parts.Pad([2 * n for n in size])],
    "pad the end": lambda size: [parts.Pad([2 * n for n in size], centered=False)],
    "crop": lambda size: [parts.Crop([(n + 1) // 2 for n in size])],
}


def chain(shape, names, **options):
    pieces, size = [], shape
    for name in names:
        pieces += PIECES[name](size)
        size = pr.Chain(shape, *pieces).measurement_shape[-len(shape) :]
    return pr.Chain(shape, *pieces, **options)


class PartByPart(pr.Chain):
    def __init__(self, op):
        vars(self).update(vars(op))

    def freeze(self):
        return super().freeze()._replace(field=self.field, adjoint=self.adjoint, fused=None)


def assert_like_its_parts(op, noise="general"):
    x = randn(2, *op.signal_shape).cfloat().requires_grad_()
    b, found = op(x.flip(-1)).detach() + 0.1, []
    for each in (op, PartByPart(op)):
        problem, _ = pr.AlternatingGradient(each, noise=noise, check=False).prepare(b, x)
        u = problem.field(x)
        values = [u, problem.adjoint(u * u.abs()), problem.gradient(x), problem.predict(x)]
        loss = sum((t.real * t.abs()).mean() / t.detach().abs().mean() ** 2 for t in values)
        slopes = torch.autograd.grad(loss, [x, *op.parameters()])
        with torch.no_grad():
            found.append([*values, problem.gradient(x), *slopes])
    for got, expected in zip(*found, strict=True):
        assert got.shape == expected.shape
        assert (got - expected).norm() <= 2e-3 * expected.norm() + 1e-5 * expected.numel() ** 0.5


@settings(max_examples=60)
@given(
    st.sampled_from([(16,), (30,), (6, 7), (9, 4), (17, 4), (4, 3, 6)]),
    st.lists(st.sampled_from(list(PIECES)), min_size=1, max_size=5),
)
def test_any_chain(shape, names):
    assume(len(shape) < 3 or "planes" not in names)  # their axis would meet that of depth
    assert_like_its_parts(chain(shape, names))


@pytest.mark.parametrize(
    "names, passes",
    [
        (["propagate", "frames", "propagate", "mask", "propagate"], 3),
        (["mask", "mask", "frames", "lens"], 1),
        (["pad", "propagate", "crop"], 1),
        (["pad", "planes", "crop"], 2),
        (["frames", "4f", "more frames", "centred lens", "crop"], 2),
    ],
)
def test_usual_chains_take_few_passes(names, passes):
    op = chain((6, 10), names)
    assert_like_its_parts(op)
    steps, _ = compiled(op.freeze().maps, (), 0, op._like())
    assert sum(isinstance(each, Pass) for each in steps) == passes * (library().code is not None)


class Cauchy(pr.noise.Model):
    def nll(self, predicted, measured):
        return torch.log1p((predicted - measured) ** 2)


@pytest.mark.parametrize(
    "detector", [None, parts.Bin(2), parts.Bin((1, 4)), parts.Blur([0.2, 0.7, 0.1])]
)
@pytest.mark.parametrize("last", ["lens", "propagate"])
def test_detectors_modes_and_a_users_likelihood(detector, last):
    names = ["frames", "propagate", "mask", last]
    assert_like_its_parts(chain((16, 12), names, detector=detector), Cauchy())
    assert_like_its_parts(chain((16, 12), names, detector=detector, modes=True))


def test_a_pass_can_be_differentiated_twice():
    op = chain((6, 10), ["mask", "propagate", "frames", "lens"])
    x, found = randn(6, 10).cfloat().requires_grad_(), []
    for each in (op, op.freeze()):
        loss = each.adjoint(each.field(x) ** 2).abs().square().mean()
        (slope,) = torch.autograd.grad(loss, x, create_graph=True)
        found.append(torch.autograd.grad(slope.abs().square().sum(), [x, *op.parameters()]))
    for got, expected in zip(*found, strict=True):
        assert (got - expected).norm() < 1e-3 * expected.norm()
