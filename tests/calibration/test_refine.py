"""Refining an operator with the signal: known faults are planted, and must be found."""

import optics_cases as cases
import pytest
import torch
from optics_cases import scanner, smooth
from torch.testing import assert_close

import torchpr as pr
from torchpr.calibration.refinement import Refinement


def test_an_unknown_probe_is_found_from_the_frames_and_a_rough_defocus():
    true, x, b, geometry = scanner()
    op = pr.Ptychography.from_frames(b, true.positions(), defocus=2e-3, **geometry)
    result = pr.refine(op, b, max_steps=100)
    # Probe and sample can trade a factor and a ramp, so compare their product.
    assert (
        pr.relative_error(
            op.probe() * result.x[8:24, 8:24], true.probe() * x[8:24, 8:24], dim=(0, 1)
        )
        < 0.02
    )


@pytest.mark.parametrize("solve", [pr.refine, lambda op, b, **k: pr.MinibatchPIE(op).solve(b, **k)])
def test_errors_in_the_scan_are_corrected(solve):
    """With this sample and these errors, the first descent leaves the dim border wrong."""
    true, _, b, geometry = scanner()
    reported = true.positions() + 3e-8 * torch.randn(36, 2)
    op = pr.Ptychography(true.probe(), reported, **geometry, learn="positions")
    assert solve(op, b, max_steps=300).residual < 1e-4
    assert (op.positions() - true.positions()).std(0).max() < 1e-9


def test_a_second_start_that_ends_worse_is_undone(monkeypatch):
    true, _, b, geometry = scanner()
    b, ends = torch.poisson(100 * b), []
    for second in (None, torch.randn(1, 35, 35, dtype=torch.complex64)):
        monkeypatch.setattr(pr.MinibatchPIE, "second_start", lambda *_, x=second: x)
        op = pr.Ptychography(true.probe(), true.positions(), **geometry, learn="positions")
        result = pr.MinibatchPIE(op).solve(b, max_steps=30)
        ends.append((result.x, op.positions(), result.steps))
    assert_close(ends[0][:2], ends[1][:2], rtol=0, atol=0)
    assert ends[1][2] > ends[0][2]


def test_gains_and_pupil_are_found_and_predict_frames_left_out():
    gains = 0.7 + 0.6 * torch.rand(25)
    true = cases.fourier_ptychography(None, gains=gains, defocus=5e-5)
    b = true(smooth(true.signal_shape))
    valid = (torch.arange(25) != 7).view(25, 1, 1)
    op = cases.fourier_ptychography(None, learn=("pupil", "gains"))
    before = op(pr.AlternatingGradient(op)(b, valid=valid))[7]
    after = op(pr.refine(op, torch.where(valid, b, torch.nan), valid=valid, max_steps=150).x)[7]
    misses = [(p / p.sum() - b[7] / b[7].sum()).norm() for p in (before, after)]
    assert misses[1] < 0.2 * misses[0]
    ratio = (op.gains() / gains)[valid.flatten()]
    assert ratio.std() < 0.1 * ratio.mean()
    assert op.gains()[7] == 1  # nothing was seen of it


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_batch_shares_a_users_own_parameter_in_any_units(unit):
    class Tilted(pr.Operator):
        def __init__(self, angle):
            super().__init__((16,), (4, 16))
            self.angle = torch.nn.Parameter(torch.tensor(angle * unit))
            self.unused = torch.nn.Parameter(torch.ones(3))
            self.register_buffer("masks", cases.speckle((4, 16)).to(torch.complex64))

        def mask(self):
            return self.masks + torch.exp(1j * self.angle / unit * torch.arange(4.0))[:, None]

        def field(self, x):
            return torch.fft.fft(self.mask() * x[..., None, :], norm="ortho")

        def adjoint(self, u):
            return (self.mask().conj() * torch.fft.ifft(u, norm="ortho")).sum(-2)

    x = torch.rand(3, 16) * torch.tensor([[1e-6], [0], [1e4]])
    op, stream = Tilted(0.9), torch.get_rng_state()
    result = pr.refine(op, Tilted(1.0)(x).detach(), x0=x + 0.1 * x.mean(1, True), real=True)
    assert op.angle.item() / unit == pytest.approx(1, abs=1e-4)
    assert result.status == ["converged"] * 3
    assert pr.relative_error(result.x, x).max() < 1e-4
    assert op.unused.tolist() == [1, 1, 1]
    assert op.angle.grad is None
    assert torch.equal(stream, torch.get_rng_state())


def test_the_result_describes_the_operator_that_is_left():
    b = cases.propagation(None)(smooth((8, 9)))
    op, steps = cases.propagation(None, wavelength=530e-9, learn="wavelength"), []
    prior = pr.priors.MagnitudeBound(1.0)
    result = pr.refine(op, b, prior=prior, max_steps=6, history=True, callback=steps.append)
    assert_close(result.residual, (op(result.x).sqrt() - b.sqrt()).norm() / b.sqrt().norm())
    assert (result.status, result.steps, len(result.history)) == ("max_steps", 6, 7)
    assert [step.index for step in steps] == list(range(7))
    assert result.x.abs().max() <= 1 + 1e-6


def test_an_operator_with_nothing_to_learn_is_refused():
    op = cases.propagation(None)
    with pytest.raises(ValueError, match="nothing to refine"):
        pr.refine(op, torch.ones(op.measurement_shape))


def test_frames_whose_gain_is_near_zero_do_not_flood_the_signal():
    true = cases.fourier_ptychography(None)
    x = smooth(true.signal_shape)
    op = cases.fourier_ptychography(None, gains=5 * [1e-4] + 20 * [1.0], learn="gains")
    assert pr.refine(op, true(x), max_steps=2).x.abs().max() < 2 * x.abs().max()


@torch.no_grad()
def test_coupled_coordinates_do_not_cancel_in_the_curvature():
    """On diagonal stripes a move along the rows can be undone by one along the columns."""
    true, _, _, geometry = scanner()
    x = torch.exp(1j * torch.sin(0.8 * (torch.arange(35)[:, None] + torch.arange(35))))
    geometry |= {"pixel": 1e-7, "distance": 1e-3}
    op = pr.Ptychography(
        true.probe(), true.positions(), **geometry, regime="near", learn="positions"
    )
    problem, x = pr.GerchbergSaxton(op).prepare(op(x), x, None)
    method = Refinement(op, 1)
    (curvature,) = method.step(problem, method.begin(problem, x), 0).curvatures
    assert curvature.min() > 0.5 * curvature.max()


def test_inference_mode_is_named_as_the_obstacle():
    op = cases.propagation(torch.complex64, learn="distance")
    b = op(smooth(op.signal_shape)).detach()
    with torch.inference_mode(), pytest.raises(ValueError, match=r"outside torch\.inference_mode"):
        pr.refine(op, b)
