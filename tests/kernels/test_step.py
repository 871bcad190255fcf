"""The fused step on each back end, against the same step written out for autograd."""

import pytest
import torch
from kernel_cases import FORMS, arguments
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torchpr.kernels import Weighting, library, plain
from torchpr.kernels.job import Job
from torchpr.kernels.step import NO_ENERGY, RESULTS, Step, lean, take

INPUTS = ("x", "y", "energy", "length", "pull", "diagonal", "floor", "masks", "b", "filter")


def case(form, shape=(12, 10), *, real=False, modes=1, extras=False, dtype=torch.float32, items=2):
    """A function from the inputs to a step, and those inputs."""
    optics, y, b, valid, _ = arguments(form, shape, items=items, modes=modes, dtype=dtype)
    generator = torch.Generator().manual_seed(1)

    def positive(*size):
        return 0.5 + torch.rand(size, generator=generator, dtype=dtype)

    y = y.real.contiguous() if real else y
    energy, length, pull = positive(3, items, 1, 1)
    inputs = [y.flip(-1), y, energy * y[0].numel(), length, pull, positive(*y.shape[1:])]
    inputs += [positive(items, 1, 1, 1), optics.masks, b, optics.filter]

    def step(x, y, energy, length, pull, diagonal, floor, masks, b, filter=None):
        weighting = Weighting(0.5, 0.4, floor, *((-0.7, 1.2) if extras else ()))
        job = Job(optics._replace(masks=masks, filter=filter), y, b, weighting, want=RESULTS)
        job = job._replace(valid=valid if extras else None)
        return Step(job, x, energy, 0.25, length, pull, diagonal, 1 / diagonal)

    return step, [t.clone().requires_grad_() for t in inputs if t is not None]


def written_out(step):
    y = step.job.x
    energy = (step.diagonal * y.abs() ** 2).sum((1, 2), keepdim=True) + NO_ENERGY
    c = (step.energy / energy) ** 0.25
    slope = plain.sweep(step.job._replace(x=c * y + 0j, want=("x",))).x
    slope = slope if y.is_complex() else slope.real
    x = (1 - step.pull) * step.x / c + step.pull * c * y - step.length * slope / step.diagonal
    return x, c * y, energy * c * c


def in_few_launches(step):
    floor = step.job.weighting.floor[None]
    job = step.job._replace(weighting=step.job.weighting._replace(floor=floor))
    every = step._replace(job=job, length=step.length[None], pull=step.pull[None])
    return take(step._replace(tables=lean.tables(every)[0] if lean.serves(every) else None))


def values_and_gradients(function, step, inputs):
    x, y, energy = function(step(*inputs))
    loss = (x * x.flip(-1)).real.sum() + (y * x.roll(1, -1)).real.sum() + energy.sqrt().sum()
    return [x, y, energy, *torch.autograd.grad(loss, [t for t in inputs if t.requires_grad])]


def assert_as_written(function, step, inputs):
    names = [*RESULTS, *(name for name, t in zip(INPUTS, inputs, strict=False) if t.requires_grad)]
    found = (values_and_gradients(each, step, inputs) for each in (function, written_out))
    for name, got, expected in zip(names, *found, strict=True):
        assert got.shape == expected.shape, name
        assert (got - expected).norm() <= 2e-4 * expected.norm(), name


@pytest.fixture(params=["kernel", "plain", "lean"])
def back_end(request, monkeypatch):
    monkeypatch.setenv("TORCHPR_NATIVE", str(int(request.param == "kernel")))
    return in_few_launches if request.param == "lean" else take


@pytest.mark.parametrize("form", [form for form in FORMS if form != "own masks"])
@pytest.mark.parametrize("real, modes, extras", [(0, 1, 0), (0, 2, 1), (1, 1, 1)])
def test_values_and_gradients(back_end, form, real, modes, extras):
    step, inputs = case(form, real=real, modes=modes, extras=extras)
    assert_as_written(back_end, step, inputs)
    for t in inputs[3:]:
        t.requires_grad_(False)
    assert_as_written(back_end, step, inputs)


@pytest.mark.parametrize("real", [False, True])
def test_second_and_batched_gradients(real):
    step, inputs = case("masks", (4, 6), real=real, dtype=torch.float64)
    assert gradcheck(lambda *t: take(step(*t)), inputs, fast_mode=True, check_batched_grad=True)
    assert gradgradcheck(lambda *t: take(step(*t)), inputs, fast_mode=True)


@pytest.mark.skipif(not library.openmp(), reason="this PyTorch has no OpenMP")
def test_threads_do_not_change_a_bit(monkeypatch):
    step, inputs = case("masks", (125, 75), items=4)
    assert_as_written(take, step, inputs)
    runs = []
    for count in (1, 2, 3):
        monkeypatch.setattr(library, "threads", lambda count=count: count)
        runs.append(values_and_gradients(take, step, inputs))
    assert_close(runs[1:], runs[:1] * 2, rtol=0, atol=0)


@pytest.mark.skipif(library.library().code is None, reason=library.library().note)
@pytest.mark.parametrize("name", ["x", "energy", "pull", "reciprocal"])
def test_sizes_that_do_not_fit_are_refused_before_memory_is_read(name):
    step, inputs = case("masks")
    step = step(*inputs)
    with pytest.raises(ValueError, match=f"{name} must be"):
        take(step._replace(**{name: getattr(step, name)[:1]}))
