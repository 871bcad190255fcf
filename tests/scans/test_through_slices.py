import pytest
import torch
from thick_cases import microscope, ptychography, sample, seeded

import torchpr as pr
from torchpr.scans import posing
from torchpr.scans.problem import ScanProblem


def passes(op, b, count, valid=None, **options):
    """x after so many passes, with no verdict."""
    solver = pr.MinibatchPIE(op, **options)
    problem, x = solver.prepare(b, None, valid)
    state = solver.begin(problem, x)
    for index in range(count):
        state = solver.step(problem, state, index)
    return problem.export(state.x)


def residual(op, x, b, frames=slice(None)):
    return ((op(x).sqrt() - b.sqrt())[frames].norm() / b[frames].sqrt().norm()).item()


@pytest.mark.parametrize("depths", [None, (0, 4e-6)])
def test_a_pure_phase_object_is_never_solved_on_all_frames_at_once(depths, monkeypatch):
    monkeypatch.setattr(ScanProblem, "whole", lambda _: pytest.fail("read the whole scan"))
    op = ptychography(depths)
    b = op(sample(op.signal_shape).sgn())
    x = passes(op, b, 8, prior=pr.priors.PhaseOnly())
    assert torch.allclose(x.abs(), torch.ones(()), atol=1e-5)
    assert residual(op, x, b) < 0.03


def test_the_frames_that_stand_for_a_scan_are_fewer_with_more_slices(monkeypatch):
    monkeypatch.setattr(posing, "_SAMPLE", 48 * 16 * 16)
    ops = ptychography(None), ptychography((0, 4e-6, 8e-6))
    held = [pr.MinibatchPIE(op).prepare(op(sample(op.signal_shape)))[0].central for op in ops]
    assert [len(frames) for frames in held] == [48, 12]


def test_more_slices_predict_unseen_frames_no_worse():
    true, unseen = microscope(torch.linspace(-4e-6, 8e-6, 12)), torch.arange(25) % 6 == 3
    b = torch.poisson(10 * true(sample(true.signal_shape, phase=0.1)), seeded()) / 10

    def predicted(slices, **options):
        op = microscope(torch.linspace(-4e-6, 8e-6, slices), **options)
        return residual(op, passes(op, b, 12, ~unseen[:, None, None]), b, unseen)

    few, many = predicted(3), predicted(9)
    assert many < min(few, predicted(9, depth_regularization=0))
