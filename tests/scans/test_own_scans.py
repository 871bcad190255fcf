"""`MinibatchPIE` on a user's scan, and the subsets of frames that it rests on."""

import copy

import optics_cases as cases
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scan_cases import OFFSETS, SCANS, SURFACE, Lensless, draw, flickering, lensless, sample
from torch.testing import assert_close

import torchpr as pr
from torchpr import parts
from torchpr.scans import posing, sources
from torchpr.solvers.loop.reporting import Resumable


def residual(op, x, b):
    return (op(x).sqrt() - b.sqrt()).norm() / b.sqrt().norm()


@pytest.mark.parametrize("name", [*SCANS, "shipped microscope"])
@settings(max_examples=3)
@given(st.lists(st.integers(0, 23), min_size=1, max_size=36))
def test_a_subset_gives_those_frames(name, frames):
    op = SCANS[name]() if name in SCANS else cases.fourier_ptychography(None)
    x = cases.speckle((2, *op.signal_shape)).to(torch.complex64)
    part, wanted = op.subset(torch.tensor(frames)), op(x)[:, frames]
    assert part.measurement_shape == wanted.shape[1:]
    assert (part(x) - wanted).norm() < 1e-5 * wanted.norm()


def test_gradients_reach_the_operator_through_a_subset():
    op, frames = lensless(learn=("offsets", "surface", "distance")), torch.tensor([7, 2])
    x, weights = sample(op), draw(2, 8, 8)
    found, wanted = (
        torch.autograd.grad((weights * b).sum(), list(op.parameters()))
        for b in (op.subset(frames)(x), op(x)[frames])
    )
    assert_close(found, wanted, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", SCANS)
def test_every_scan_is_fitted(name, monkeypatch):
    monkeypatch.setattr(posing, "_SAMPLE", 2**11)
    op = SCANS[name]().requires_grad_(False)
    b = 1e5 * op(sample(op))
    result = pr.MinibatchPIE(op, batch=6).solve(b, max_steps=20, validation=0)
    assert result.residual < 0.015
    assert_close(result.residual, residual(op, result.x, b), rtol=1e-2, atol=1e-6)


def test_a_surface_and_the_offsets_are_found_together():
    b = lensless()(sample(lensless()))
    rough = OFFSETS + 0.6 * (draw(2, 36, 2)[0] - 0.5)
    op = lensless(surface=(SURFACE + 1) / 2, offsets=rough, learn=("surface", "offsets"))
    assert pr.MinibatchPIE(op, batch=6).solve(b, max_steps=60).residual < 0.01
    assert (op[0].offsets() - OFFSETS).std(0).max() < 0.02


def test_a_subclass_finds_its_probe_in_any_units():
    true = flickering()
    b, found = true(sample(true)), []
    for unit in (1.0, 1e12):
        op = flickering((SURFACE[:8, :8] + 0.5) / 2, learn="probe")
        found.append(pr.MinibatchPIE(op, batch=6).solve(unit * b, max_steps=25))
    assert found[0].residual < 0.01
    assert_close(found[0].x, found[1].x, rtol=0, atol=0.01)


@pytest.mark.parametrize("solve", [pr.refine, lambda op, b, **k: pr.MinibatchPIE(op).solve(b, **k)])
def test_a_blur_is_learned(solve):
    kernel = torch.tensor([[0.0, 0.1, 0], [0.1, 0.6, 0.1], [0, 0.1, 0]])
    b = lensless(detector=parts.Blur(kernel))(sample(lensless()))
    op = lensless(detector=parts.Blur(torch.ones(3, 3) / 9, learn=True))
    solve(op, b, max_steps=45)
    weights = op.detector.weights()
    assert (weights / weights.sum() - kernel).abs().max() < 0.01


def test_chunks_do_not_change_a_pass(monkeypatch):
    b, found = lensless()(sample(lensless())), []
    for _ in range(2):
        op = lensless(offsets=OFFSETS + 0.2 * draw(36, 2).flip(0), learn="offsets")
        found.append((pr.MinibatchPIE(op, 3)(b, sample(op).abs()), op[0].offsets()))
        monkeypatch.setattr(sources, "_CHUNK", 5 * 256)
    assert_close(*found, rtol=0, atol=1e-3)


def test_gains_are_learned_under_autocast():
    for make in (cases.near_field, lambda _, **options: flickering(**options)):
        b, found = make(None, gains=None)(sample(make(None))), []
        for enabled in (False, True):
            op = make(None, gains=1 + draw(len(b)), learn="gains")
            with torch.autocast("cpu", torch.bfloat16, enabled=enabled):
                found.append((pr.MinibatchPIE(op, 3)(b), op.gains()))
        assert_close(*found)


@pytest.mark.parametrize("make", [lensless, lambda: cases.near_field(None)])
def test_the_problem_of_a_scan_answers_as_any_other(make):
    op = make()
    b, x = op(sample(op)), sample(op).abs()
    (scan, z), (plain, _) = (s(op).prepare(b, x) for s in (pr.MinibatchPIE, pr.GerchbergSaxton))
    for name in (
        "field",
        "predict",
        "gradient",
        "precondition",
        "energy",
        "shot_noise",
        "residual",
    ):
        assert_close(getattr(scan, name)(z), getattr(plain, name)(z), rtol=1e-3, atol=1e-4)
    u = plain.field(z)
    for name in ("adjoint", "intensity", "project", "target", "residual_of"):
        assert_close(getattr(scan, name)(u), getattr(plain, name)(u), rtol=1e-3, atol=1e-4)


def test_a_scan_whose_frames_do_not_come_apart_is_refused_by_name():
    class Unnamed(Lensless):
        per_frame = pr.Operator.per_frame

    class Misnamed(Lensless):
        def per_frame(self):
            return ("surface",)

    forgotten = flickering()
    forgotten.per_frame = lambda: ("positions",)
    afterglow = lambda a: a + 0.1 * a.roll(1, -3)  # noqa: E731
    for op, message in [
        (lensless(detector=parts.Mix(draw(9, 36))), "Mix makes each frame"),
        (lensless(detector=afterglow), "differ when taken without the rest"),
        (pr.Chain((16, 16), parts.Shift(draw(2, 36, 2), per_item=True)), "one for each item"),
        (pr.GaussianMatrix(64, 8), "one vector"),
        (pr.OversampledFourier((8, 8)), "OversampledFourier"),
        (Unnamed(), "Unnamed cannot give until its per_frame"),
        (Misnamed(), "names 'surface', which has shape"),
        (forgotten, "must name every tensor"),
    ]:
        with pytest.raises(ValueError, match=message):
            pr.MinibatchPIE(op)


@pytest.mark.parametrize("solve", [pr.refine, lambda op, b, **k: pr.MinibatchPIE(op).solve(b, **k)])
def test_a_resumed_fit_ends_where_an_unbroken_one_does(solve):
    class Keeper(Resumable):
        def __init__(self, op, kept=None):
            self.op, self.kept = op, kept

        def __call__(self, step):
            pass

        def keep(self, snapshot):
            if snapshot.steps == 3:
                self.kept = copy.deepcopy((snapshot, self.op.state_dict()))

        def restore(self, fresh):
            if self.kept is None:
                return fresh
            self.op.load_state_dict(self.kept[1])
            return self.kept[0]

    b, kept, ends = lensless()(sample(lensless())), None, []
    for _ in range(2):
        op = lensless(surface=(SURFACE + 1) / 2, learn=("surface", "offsets"))
        keeper = Keeper(op, kept)
        ends.append(solve(op, b, max_steps=7, callback=keeper).x)
        kept = keeper.kept
    assert_close(*ends, rtol=0, atol=0)


def test_random_masks_get_the_start_of_a_random_operator():
    masks = pr.parts.Multiply(torch.randn(8, 5, 6, 7, dtype=torch.complex64))
    op = pr.Chain((5, 6, 7), masks, pr.parts.Fourier())
    x = torch.randn(op.signal_shape, dtype=torch.complex64)
    result = pr.MinibatchPIE(op).solve(op(x), max_steps=100)
    assert result.converged and pr.relative_error(result.x, x, dim=(0, 1, 2)) < 1e-5
