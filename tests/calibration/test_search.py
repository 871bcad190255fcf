"""The coarse search: distances that are too far off for a local fit."""

import pytest
import torch
from scan_cases import LIGHT, SURFACE, Lensless, draw, lensless, sample

import torchpr as pr
from torchpr import parts
from torchpr.calibration.refinement import Refinement

TRUE = 200e-6  # 50 depths of focus
X = sample(lensless())
B = lensless(TRUE)(X)


def in_batches(op, b, *, search=True, **options):
    return pr.MinibatchPIE(op, search=search).solve(b, **options)


@pytest.mark.parametrize(("solve", "factor"), [(pr.refine, 1.1), (in_batches, 0.9)])
def test_a_distance_that_is_a_tenth_off_is_found_and_only_by_the_search(solve, factor):
    searched, local = (lensless(factor * TRUE, learn="distance") for _ in range(2))
    solve(searched, B, max_steps=20)
    solve(local, B, max_steps=20, search=False)
    assert searched[2].distance().item() == pytest.approx(TRUE, rel=1e-3)
    assert abs(local[2].distance() / TRUE - 1) > 0.05


def test_a_users_own_number_is_searched():
    op = Lensless(1.1 * TRUE)
    in_batches(op, Lensless(TRUE)(X).detach(), max_steps=10)
    assert op.gap.item() == pytest.approx(TRUE, rel=2e-3)


def test_a_good_start_costs_three_trials_and_stays(monkeypatch):
    starts, begin = [], Refinement.begin
    monkeypatch.setattr(Refinement, "begin", lambda *given: starts.append(0) or begin(*given))
    op = lensless(TRUE, learn="distance")
    before = op[2].distance().item()
    pr.MinibatchPIE(op).prepare(B)
    assert (len(starts), op[2].distance().item()) == (3, before)


def test_a_search_goes_on_past_its_edge():
    op = lensless(5e-6, learn="distance")
    pr.MinibatchPIE(op).prepare(lensless(7.2e-6)(X))
    assert op[2].distance().item() == pytest.approx(7.2e-6, rel=0.05)


def test_a_search_without_an_answer_says_so():
    op = lensless(190e-6, learn="distance")
    op.unused = torch.nn.Parameter(torch.tensor(2.0))
    with pytest.warns(UserWarning, match="best at its edge, 0.000198"):
        pr.MinibatchPIE(op, search={"distance": (185e-6, 198e-6)}).prepare(B)
    op[2].requires_grad_(False)
    with pytest.warns(UserWarning, match="no clear best"):
        pr.MinibatchPIE(op, search={"unused": None}).prepare(B)
    assert op.unused == 2


def test_one_hologram_cannot_tell_and_is_left_alone():
    op = pr.Propagation((16, 16), distance=1e-4, **LIGHT, learn="distance")
    with pytest.warns(UserWarning, match="cannot determine"):
        pr.refine(op, op(X).detach(), max_steps=1)
    assert op.distance().item() == pytest.approx(1e-4, rel=0.02)


@pytest.mark.parametrize(
    ("search", "message"),
    [({"height": None}, "parts.2.distance"), ({"distance": (2, 1)}, "low, high"), ("all", "dict")],
)
def test_a_bad_search_is_refused(search, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pr.refine(lensless(learn="distance"), B, search=search)


def test_each_items_own_distance_is_refined_behind_a_detector():
    def make(distances, **learn):
        masks = parts.Multiply(SURFACE * torch.exp(2j * draw(16, 16, 16)))
        gap = parts.Propagate(distances, **LIGHT, per_item=True, **learn)
        return pr.Chain((16, 16), masks, gap, detector=parts.Bin((1, 2)))

    op = make([21e-6, 28e-6], learn=True)
    pr.refine(op, make([20e-6, 30e-6])(X), max_steps=30)
    assert op[1].distance().tolist() == pytest.approx([20e-6, 30e-6], rel=0.01)


def test_the_weights_of_a_mix_are_refined():
    def make(spectrum, **learn):
        gap = parts.Propagate(3e-5, wavelength=[[450e-9], [550e-9], [650e-9]], pixel=1e-6)
        return pr.Chain((16, 16), *lensless().parts[:2], gap, detector=parts.Mix(spectrum, **learn))

    op = make([1.0, 1.0, 1.0], learn=True)
    pr.refine(op, make([0.2, 0.7, 0.1])(X), max_steps=40)
    found = op.detector.weights()
    assert (found / found.sum()).tolist() == pytest.approx([0.2, 0.7, 0.1], abs=0.01)
