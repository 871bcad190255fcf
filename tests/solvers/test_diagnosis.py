"""Faulty data is not `converged` and its fault is named, while honest noise is left alone."""

import pytest
import torch
from cases import coded, seeded, signals
from optics_cases import scan, scanner, speckle

import torchpr as pr
from torchpr.noise import Gaussian, Poisson
from torchpr.scans import posing
from torchpr.solvers.diagnosis.bad_frames import bad_frames
from torchpr.solvers.diagnosis.frames import Frames

LIGHT = {"wavelength": 500e-9, "pixel": 2e-6}
OP = coded((24, 24), 8, torch.complex64)
X = signals(OP, 1, dtype=torch.complex64)[0]
B = OP(X)


def solve(b, op=OP, x=None, **options):
    return pr.AlternatingGradient(op, **options).solve(b, x, tol=1e-3, max_steps=200)


def named(causes):
    return [(cause.name, cause.frames) for cause in causes]


def with_frame(b, frame, values):
    return b.index_copy(0, torch.tensor([frame]), values[None])


FAULTS = {
    ("swapped", (2, 5)): lambda b: b[[0, 1, 5, 3, 4, 2, 6, 7]],
    ("dark", (3,)): lambda b: with_frame(b, 3, 1e-3 * b[3]),
    ("repeated", (3, 4)): lambda b: with_frame(b, 4, b[3]),
    ("misplaced", (4, 3)): lambda b: with_frame(b, 4, Poisson(1000)(B[3])),
    ("bad_frames", (6,)): lambda b: with_frame(b, 6, b[6].T),
    ("amplitudes", ()): torch.sqrt,
    ("squared", ()): torch.square,
}


@pytest.mark.parametrize("photons", [None, 300])
def test_each_item_has_its_own_fault_named(photons):
    b = B if photons is None else Poisson(photons)(B)
    result = solve(
        1e-9 * torch.stack([b, *(spoil(b) for spoil in FAULTS.values())]).view(2, 4, *b.shape)
    )
    assert result.converged.flatten().tolist() == [True] + [False] * len(FAULTS)
    causes = [named(each) for row in result.causes for each in row]
    assert causes == [[], *([fault] for fault in FAULTS)]
    assert result.explained[0, 0] > 0.99 > result.explained.flatten()[1:].max()


@pytest.mark.parametrize("photons", [10, 300, 20000])
def test_the_roots_of_counts_are_named_even_if_they_fit(photons):
    op = pr.Propagation((24, 24), distance=[2e-5, 6e-5, 1.3e-4, 2.2e-4, 3.5e-4], **LIGHT)
    counts = torch.poisson(photons * op(torch.exp(0.1j * torch.randn(24, 24))))
    coarse = (counts + torch.rand_like(counts)).bfloat16().float()
    result = solve(0.37 * torch.stack([counts.sqrt(), counts, coarse]), op)
    assert [named(each) for each in result.causes] == [[("amplitudes", ())], [], []]
    assert not result.converged[0] and result.converged[1]


def test_a_wrong_frame_is_named_although_its_dark_rim_has_zeros():
    radius = torch.cartesian_prod(*[torch.arange(32) - 16.0] * 2).square().sum(1)
    predicted = 12 * torch.exp(-radius / 70) * (1 + 0.2 * torch.randn(1, 20, 1024)).abs()
    true = predicted.clone()
    true[0, 8] *= 0.6 + 0.8 * (torch.rand(1024) < 0.5)
    measured = torch.poisson(true.square()).sqrt()
    frames = Frames(predicted, measured, torch.ones_like(true), torch.Size([32, 32]))
    assert frames.zeros_over_shot_noise((2,))[0, 8] > 0.5
    (causes,) = bad_frames(frames, frames.contrast(measured), None)
    assert named(causes) == [("bad_frames", (8,))]


def test_a_sentence_names_the_frames_as_the_user_numbers_them():
    assert "frames 12 and 15 " in pr.Cause("swapped", 1, (2, 5)).describe(range(10, 20))
    assert "in frame 3." in str(pr.Cause("dark", 1, (3,)))
    assert "10 and 89 more " in str(pr.Cause("bad_frames", 1, tuple(range(100))))


def test_unequal_exposures_and_heavy_noise_are_no_fault():
    exposures = torch.tensor([2.0, *[300.0] * 7]).view(8, 1, 1)
    amplitudes = (B.sqrt() + 0.1 * torch.randn_like(B)).square()
    b = [Poisson(exposures)(B), Poisson(5)(B), Gaussian(0.4)(B), amplitudes]
    result = solve(torch.stack(b), x=X)
    assert result.converged.all() and not any(result.causes)


def test_frames_that_are_left_out_or_expected_are_no_misfit():
    b = with_frame(B, 3, 0 * B[3])
    valid = (torch.arange(8) != 3).view(8, 1, 1)
    result = pr.AlternatingGradient(OP).solve(Poisson(100)(b), valid=valid, tol=1e-3)
    assert result.converged and not result.causes
    result = solve(Poisson(1000)(b), x=X, noise="robust")
    assert result.converged and named(result.causes) == [("dark", (3,))]


def near_field(**options):
    geometry = {"wavelength": 1e-10, "distance": 1e-3, "pixel": 1e-7, "regime": "near"}
    return pr.Ptychography(speckle((16, 16)), 1e-7 * scan(7, 2), **geometry, dtype=torch.float32)


def smooth_sample(op):
    noise = torch.randn(2, *op.signal_shape, generator=seeded())
    loss, phase = torch.nn.functional.avg_pool2d(noise, 3, 1, 1)
    return torch.exp(0.3 * loss + 1.2j * phase)


CAMERA_FAULTS = {
    "gains": lambda b: b * (1 + 0.2 * torch.randn(len(b), 1, 1)),
    "background": lambda b: b + 0.15 * b.mean(),
    "saturation": lambda b: b.clamp_max(b.quantile(0.93)),
    "bad_pixels": lambda b: b + 30 * b.mean() * (torch.rand_like(b) < 0.002),
    "fixed_pattern": lambda b: b * (1 + 0.15 * torch.randn(b.shape[1:])),
    "blur": lambda b: b.lerp(torch.nn.functional.avg_pool2d(b, 3, 1, 1, False, False), 0.2),
    "shifts": lambda b: b.lerp(b.roll(1, 1) - b.roll(-1, 1) + b, 0.06 * torch.randn(len(b), 1, 1)),
}


@pytest.mark.parametrize("fault", CAMERA_FAULTS)
def test_a_fault_of_the_camera_comes_first(fault):
    op = near_field()
    x = smooth_sample(op)
    b = op(x)
    camera = Poisson(3000 / b.mean())
    result = solve(CAMERA_FAULTS[fault](camera(b)), op, x, noise=camera)
    assert not result.converged and result.causes[0].name == fault


def test_a_long_scan_names_a_frame_outside_its_sample(monkeypatch):
    monkeypatch.setattr(posing, "_SAMPLE", 16 * 16**2)
    op = near_field()
    x = smooth_sample(op)
    b = Poisson(1000)(op(x))
    result = pr.MinibatchPIE(op).solve(with_frame(b, 41, 0 * b[0]), x, tol=1e-2)
    assert result.status == "misfit" and named(result.causes)[0] == ("dark", (41,))


def test_the_grade_falls_as_the_geometry_gets_worse():
    def microscope(error):
        leds = pr.FourierPtychography.led_grid((5, 5), 4e-3) * (1 + error)
        return pr.FourierPtychography((16, 16), leds, height=0.1, na=0.07, upsampling=2, **LIGHT)

    x = smooth_sample(microscope(0))
    b = Poisson(1e4)(microscope(0)(x))
    right, near, far = (solve(b, microscope(error), x) for error in (0, 0.03, 0.4))
    assert right.explained > 0.95 and right.explained > near.explained > far.explained + 0.3
    assert not right.causes and far.causes


@pytest.mark.parametrize("noise", [torch.clone, Poisson(1e4)], ids=["noiseless", "noisy"])
@pytest.mark.parametrize("kind", ["masks", "scaled_masks", "holograms", "bad_pixels"])
def test_repeated_exposures_are_not_more_measurements(kind, noise):
    masks, valid = coded((12, 12), 1, torch.complex64, kind="phase").masks(), None
    op = pr.CodedDiffraction(masks.expand(6, -1, -1))
    if kind == "scaled_masks":
        op = pr.CodedDiffraction(masks * torch.randn(6, 1, 1, dtype=torch.complex64))
    if kind == "holograms":
        op = pr.Propagation((12, 12), distance=[4e-5] * 4, **LIGHT)
    if kind == "bad_pixels":
        valid = torch.rand(6, 12, 12) < 0.8
    b = noise(op(smooth_sample(op)))
    assert pr.AlternatingGradient(op).solve(b, None, valid, tol=1e-4).status == "underdetermined"


def test_repeats_do_no_harm_beside_enough_different_frames():
    op = pr.CodedDiffraction(OP.masks()[[0, 1, 2, 3, 4, 4, 4]])
    assert pr.AlternatingGradient(op).solve(op(X)).status == "converged"
    op = pr.Propagation(
        (12, 12), distance=[1e-5, 4e-5, 9e-5], **LIGHT
    )  # a blank sample's are equal
    assert solve(op(torch.ones(12, 12)), op).status == "converged"


def test_the_noise_floor_moves_smoothly_with_the_misfit():
    op = near_field()
    x = smooth_sample(op)
    b, wrong = op(x), torch.randn(op.measurement_shape)
    floors = [
        pr.AlternatingGradient(op)
        .solve(Poisson(30 / b.mean(), generator=seeded())(b * (size * wrong).exp()), x, max_steps=0)
        .noise_floor
        for size in torch.linspace(0, 0.8, 17)
    ]
    assert torch.stack(floors).log().diff().abs().max() < 0.25


def test_amplitudes_are_named_where_a_weaker_sample_nearly_explains_them():
    op = pr.Propagation((24, 24), distance=[1e-5, 4e-5, 9e-5, 15e-5], **LIGHT)
    x = smooth_sample(op)
    assert named(solve(op(x).sqrt(), op, x).causes) == [("amplitudes", ())]


def test_swapped_frames_are_named_in_a_pattern_that_is_mostly_the_bare_beam():
    op, x, _, _ = scanner()
    b = torch.poisson(2000 * op(x), seeded())
    b[[14, 27]] = b[[27, 14]]
    result = pr.MinibatchPIE(op).solve(b, tol=1e-3, max_steps=40)
    assert not result.converged and result.causes[0].frames == (14, 27)
