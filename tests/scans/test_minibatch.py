"""Scans solved in batches: slopes against autograd, planted faults, frames read on demand."""

import optics_cases as cases
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from optics_cases import scanner, smooth
from torch.testing import assert_close

import torchpr as pr
from torchpr import kernels
from torchpr.monitor import TensorBoard
from torchpr.scans import batches, posing
from torchpr.scans import sources as frame_sources
from torchpr.scans.batches import Batch
from torchpr.scans.problem import Misfits

EVERYTHING = ("probe", "positions", "gains", "background")


def residual(op, x, b):
    return (op(x).sqrt() - b.sqrt()).norm() / b.sqrt().norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (cases.far_field, {"learn": EVERYTHING, "modes": 2}),
        (cases.far_field, {"learn": EVERYTHING, "centered": False}),
        (cases.near_field, {"learn": EVERYTHING, "modes": 3}),
        (cases.fourier_ptychography, {"learn": ("pupil", "gains", "background")}),
    ],
)
def test_a_batch_has_the_slopes_that_autograd_finds(make, options, dtype, monkeypatch):
    monkeypatch.setattr(frame_sources, "_CHUNK", 300)
    monkeypatch.setattr(batches, "EASED_AMPLITUDE", kernels.AMPLITUDE)
    gains = 0.7 + 0.6 * torch.rand(make(dtype).measurement_shape[0], dtype=dtype)
    op = make(dtype, gains=gains, background=0.2, **options)
    b, valid = (
        3 * torch.rand(op.measurement_shape, dtype=dtype),
        torch.rand(op.measurement_shape) > 0.1,
    )
    problem, x = pr.MinibatchPIE(op).prepare(b, smooth(op.signal_shape), valid)
    misfits, unknowns = Misfits.zeros(problem), {"canvas", *map(op.scan_names.get, op.learned())}
    batch = Batch(
        problem, problem.layout, problem.canvas(x), problem.scan(), misfits, unknowns
    ).add(problem.used)

    scale, unit, x = problem.scale.item(), problem.unit, x.requires_grad_()
    loss = ((op(x[0] * scale).sqrt() - b.sqrt()) * valid).square().sum() / scale**2
    (loss / 2).backward()

    def same(found, wanted):
        assert (found - wanted).norm() < (1e-9 if dtype == torch.float64 else 1e-4) * wanted.norm()

    same(misfits.sums[:, 0].sum(), loss)
    same(problem.signal(batch.slope["canvas"]) * unit**2, x.grad)
    same(misfits.slopes[:, 2] / gains, op.gains.values.grad)
    same(batch.slope["background"] / 2 / scale**2, op.background.values.grad)
    if "pupil" in op.learned():
        lens = op.transfer().detach() / op.upsampling
        same(
            batch.slope["probe"][0] * lens.conj() / unit,
            torch.view_as_complex(op.pupil.values.grad),
        )
    else:
        same(batch.slope["probe"].squeeze(0) / unit, torch.view_as_complex(op.probe.values.grad))
        same(misfits.slopes[:, :2] / op.signal_pixel(), op.positions.values.grad)


def test_modes_gains_and_background_follow_their_formula_and_have_gradients():
    plain = cases.near_field(torch.float64)
    x = cases.speckle(plain.signal_shape)
    lengths = {"wavelength": 1e-10, "distance": 7e-4, "pixel": 1e-7, "regime": "near"}

    def frames(probe, gains=None, background=None):
        op = pr.Ptychography(
            probe, plain.positions(), gains=gains, background=background, **lengths
        )
        return op(x)

    probe, gains = cases.speckle((2, 8, 7)), 1 + torch.rand(16, dtype=torch.float64)
    background = torch.rand(8, 7, dtype=torch.float64)
    wanted = gains[:, None, None] ** 2 * (frames(probe[0]) + frames(probe[1])) + background
    assert_close(frames(probe, gains, background), wanted)
    values = [t.requires_grad_() for t in (probe, gains, background)]
    assert torch.autograd.gradcheck(frames, values, fast_mode=True)


def test_an_operator_without_them_keeps_its_stored_keys():
    names = {"probe", "positions", "wavelength", "distance", "pixel"}
    assert set(cases.far_field(None).state_dict()) == {f"{name}.values" for name in names}


def test_the_power_of_each_mode_is_found_where_one_mode_cannot_fit():
    true, x, _, geometry = scanner()
    geometry["positions"] = true.positions()
    second = 0.15 * (torch.arange(16) - 8) * true.probe()
    mixed = pr.Ptychography(torch.stack([true.probe(), second]), **geometry)
    b = mixed(x)
    one, two = (pr.Ptychography(true.probe(), **geometry, modes=n, learn="probe") for n in (1, 2))
    coherent, partly = (pr.MinibatchPIE(op).solve(b, max_steps=70) for op in (one, two))
    assert partly.residual < 0.1 * coherent.residual
    assert not coherent.converged
    found, wanted = (torch.linalg.svdvals(op.probe().detach().flatten(1)) for op in (two, mixed))
    assert 0.95 < found[1] / found[0] / (wanted[1] / wanted[0]) < 1.05
    assert_close(two.probe().flatten(1).norm(dim=1), found)  # orthogonal, the strongest first


@pytest.mark.parametrize("solve", [lambda op, b, **k: pr.MinibatchPIE(op).solve(b, **k), pr.refine])
def test_a_background_and_each_frames_brightness_are_found(solve):
    true, x, _, geometry = scanner()
    gains, background = 0.8 + 0.4 * torch.rand(36), 0.01 * (1 + torch.rand(16, 16))
    # A Gaussian probe could trade a slope in the gains for one in the sample.
    known = (true.probe() * cases.speckle((16, 16)).cfloat(), true.positions())
    b = pr.Ptychography(*known, gains=gains, background=background, **geometry)(x.sqrt())
    op = pr.Ptychography(*known, learn=("gains", "background"), **geometry)
    result = solve(op, b, max_steps=60)
    ratio = op.gains() / gains
    assert ratio.std() < 0.02 * ratio.mean()
    assert (op.detector_background() / background - 1).abs().median() < 0.03
    assert_close(result.residual, residual(op, result.x, b), rtol=0.1, atol=1e-5)


def test_a_pupil_and_gains_are_found():
    gains = 0.7 + 0.6 * torch.rand(25)
    true = cases.fourier_ptychography(None, gains=gains, defocus=5e-5)
    b = true(smooth(true.signal_shape))
    op = cases.fourier_ptychography(None, learn=("pupil", "gains"))
    result = pr.MinibatchPIE(op).solve(b, max_steps=120, validation=0)
    assert_close(result.residual, residual(op, result.x, b), rtol=1e-3, atol=1e-6)
    assert result.residual < 0.01
    ratio = op.gains() / gains
    assert ratio.std() < 0.05 * ratio.mean()


def test_noisy_frames_stop_by_themselves_at_their_noise_and_wrong_axes_are_told():
    true, x, b, geometry = scanner()
    counts = torch.poisson(3000 * b)
    result = pr.MinibatchPIE(true).solve(counts)
    assert result.status == "converged"
    assert result.steps < 100
    assert 0.7 < result.noise_floor / residual(true, 3000**0.5 * x, counts) < 1.3
    assert result.residual < result.validation_residual < 2 * result.residual
    swapped = pr.Ptychography(true.probe(), true.positions().flip(1), **geometry)
    assert pr.MinibatchPIE(swapped).solve(counts).status in ("misfit", "stalled")


def test_a_sample_of_the_frames_gives_the_same_verdict(monkeypatch):
    true, _, b, _ = scanner()
    counts = torch.poisson(3000 * b)
    whole = pr.MinibatchPIE(true).solve(counts)
    monkeypatch.setattr(posing, "_SAMPLE", 20 * 256)
    sampled = pr.MinibatchPIE(true).solve(counts)
    assert sampled.status == "converged"
    assert 0.8 < sampled.noise_floor / whole.noise_floor < 1.2


@pytest.mark.parametrize("solver", [pr.MinibatchPIE, pr.AlternatingGradient])
def test_the_pixels_left_out_have_no_say_in_the_fit(solver):
    op, _, b, _ = scanner()
    problem, _ = solver(op).prepare(b, validation=0.1)
    part = problem.data(problem.used) if solver is pr.MinibatchPIE else problem
    unseen = part.valid.view(b.shape) == 0
    assert unseen.float().mean() == pytest.approx(0.1, abs=0.005)
    spoiled = torch.where(unseen, b.flip(1), b)
    clean, other = (solver(op).solve(t, max_steps=5, validation=0.1) for t in (b, spoiled))
    assert pr.relative_error(other.x, clean.x, dim=(0, 1)) < 1e-3
    miss = ((op(other.x).sqrt() - spoiled.sqrt()) * unseen).norm() / (
        spoiled.sqrt() * unseen
    ).norm()
    assert_close(other.validation_residual, miss)


def test_any_solver_stops_each_item_when_its_left_out_pixels_are_predicted_no_better():
    op = cases.propagation(None)
    b = op(smooth((8, 9)))
    noisy = torch.stack([torch.poisson(100 * b), b])
    stopped = pr.GerchbergSaxton(op).solve(noisy, validation=0.1, tol=0, max_steps=60)
    assert stopped.steps[0] < 60 == stopped.steps[1]
    assert stopped.validation_residual[1] < 0.2 * stopped.validation_residual[0]


def test_outliers_need_the_robust_model():
    op, x, b, _ = scanner()
    hot = torch.where(torch.rand(b.shape) < 0.01, 5 * b.max(), b)
    plain, robust = (pr.MinibatchPIE(op, 40, noise=kind)(hot) for kind in ("general", "robust"))
    errors = [
        pr.relative_error(t[10:25, 10:25], x[10:25, 10:25], dim=(0, 1)) for t in (plain, robust)
    ]
    assert errors[1] < 0.2 * errors[0]


@pytest.mark.parametrize(
    "noise", ["shot", "gaussian", pr.noise.Camera(photons=1e4, read=1.0, background=2.0)]
)
def test_each_noise_model_recovers_the_sample(noise):
    op = cases.near_field(None)
    x = smooth(op.signal_shape)
    b = op(x) if isinstance(noise, str) else noise(op(x))
    found = pr.MinibatchPIE(op, noise=noise, batch=4).solve(b, max_steps=60).x
    assert pr.relative_error(found, x, dim=(0, 1)) < 0.05


def test_a_prior_and_a_real_signal_hold_and_the_callback_sees_every_pass():
    op, x, _, _ = scanner()
    steps, stream = [], torch.get_rng_state()
    solver = pr.MinibatchPIE(op, real=True, prior=pr.priors.MagnitudeBound(1.0))
    result = solver.solve(op(x.abs()), max_steps=7, history=True, callback=steps.append)
    assert not result.x.is_complex()
    assert 0.99 < result.x.abs().max() <= 1 + 1e-6
    assert [step.index for step in steps] == list(range(8))
    assert result.history[-1] == pytest.approx(result.residual.item(), rel=0.2)
    assert torch.equal(stream, torch.get_rng_state())


@settings(max_examples=6)
@given(st.integers(-24, 24), st.integers(0, 35))
def test_neither_units_nor_what_is_not_valid_matter(power, missing):
    torch.manual_seed(0)
    true, _, b, geometry = scanner()
    valid = (torch.rand(b.shape) > 0.1) & (torch.arange(36) != missing).view(-1, 1, 1)

    def predicted(b):
        op = pr.Ptychography(true.probe(), true.positions(), learn=EVERYTHING, **geometry)
        return op(pr.MinibatchPIE(op, 2)(b, valid=valid)).detach()

    wanted, found = predicted(b), predicted(torch.where(valid, b * 10.0**power, torch.nan))
    assert (found / 10.0**power - wanted).norm() < 1e-3 * wanted.norm()


def test_a_stack_is_read_a_few_frames_at_a_time_with_the_same_result(monkeypatch, tmp_path):
    op, _, b, _ = scanner()
    monkeypatch.setattr(posing, "_SAMPLE", 5 * 256)
    wanted, asked = pr.MinibatchPIE(op).solve(b, max_steps=4), []

    class Stack:
        shape = b.shape

        def read(self, index):
            asked.append(len(index))
            return b[index], torch.ones_like(b[index], dtype=torch.bool)

    monkeypatch.setattr(frame_sources, "_CHUNK", 5 * 256)
    board = TensorBoard(tmp_path)
    found = pr.MinibatchPIE(op).solve(Stack(), max_steps=4, callback=board)
    assert max(asked) <= 10  # the sample, and as many of the frames that fit worst
    assert pr.relative_error(found.x, wanted.x, dim=(0, 1)) < 1e-4


def test_what_it_cannot_do_is_refused():
    op, _, b, _ = scanner()
    for frames, message in [
        (torch.stack([b, b]), "one scan"),
        (0 * b, "dark"),
        (b.index_fill(0, torch.tensor(17), torch.inf), "Frame 17"),
        (b.clone().requires_grad_(), "no gradients"),
    ]:
        with pytest.raises(ValueError, match=message):
            pr.MinibatchPIE(op)(frames)
    with pytest.raises(ValueError, match="share of the pixels"):
        pr.MinibatchPIE(op).solve(b, validation=2)
    with pytest.raises(ValueError, match="single mode that is learned"):
        cases.far_field(None, modes=2)


def test_a_pupil_in_batches_comes_to_the_fit_of_all_frames_at_once():
    """Each frame has a shading that the model lacks, so the frames pull in different ways."""
    true = cases.fourier_ptychography(None)
    rows = torch.linspace(-1, 1, true.measurement_shape[1])[:, None]
    b = true(smooth(true.signal_shape).sqrt()) * (1 + 0.3 * (torch.rand(25, 1, 1) - 0.5) * rows)
    ops = [cases.fourier_ptychography(None, learn="pupil") for _ in range(2)]
    batched = pr.MinibatchPIE(ops[0], batch=3).solve(b, max_steps=60, validation=0)
    assert batched.residual < 1.08 * pr.refine(ops[1], b, max_steps=80).residual
