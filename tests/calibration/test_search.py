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


@pytest.mark.parametrize(
    ("limits", "message"),
    [((185e-6, 198e-6), "best at its edge"), ((260e-6, 270e-6), "search for")],
)
def test_a_range_without_the_answer_is_reported(limits, message):
    op = lensless(limits[0], learn="distance")
    with pytest.warns(UserWarning, match=message):
        pr.MinibatchPIE(op, search={"distance": limits}).prepare(B)
    assert 0.999 * limits[0] <= op[2].distance() <= 1.001 * limits[1]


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
    weights = torch.eye(36)[:24] + 0.5 * draw(24, 1) * torch.eye(36).roll(-12, 0)[:24]
    b = lensless(detector=parts.Mix(weights))(X)
    op = lensless(detector=parts.Mix((weights > 0) * 0.6, learn=True))
    pr.refine(op, b, max_steps=80)
    found = op.detector.weights()
    assert (found / found.sum() - weights / weights.sum()).abs().sum() < 0.05
