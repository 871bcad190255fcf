"""The camera as a simulator, and as the likelihood of every solver."""

import pytest
import torch
from cases import seeded
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchpr as pr
from torchpr.noise import Camera
from torchpr.training.evaluation.methods import SOLVERS


def scene(camera, *, masks=8, side=16, items=2, dtype=torch.complex64):
    op = pr.CodedDiffraction.random((side, side), masks, generator=seeded(), dtype=dtype)
    x = torch.randn(items, side, side, dtype=dtype, generator=seeded())
    return op, x, camera(op(x))


def error(op, x, b, noise, steps=30):
    return pr.relative_error(pr.AlternatingGradient(op, steps, noise=noise)(b), x).mean()


def test_moments_and_their_gradients():
    light, read = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.05, 2.0))
    b = Camera(100, read, 3.0, gain=2.5)(light.expand(200_000))
    assert b.mean().item() == pytest.approx(0.08, abs=3e-4) and b.min() < 0
    assert b.var().item() == pytest.approx((5 + 3 + 4) / 100**2, rel=0.02)
    by_light, by_read = torch.autograd.grad(b.var(), (light, read))
    assert (by_light.item(), by_read.item()) == pytest.approx((0.01, 4e-4), rel=0.03)


def test_gain_says_what_a_count_is():
    light = torch.linspace(0, 5000, 1000)
    counts = Camera(gain=4, saturation=4095)(light)
    assert counts.max() == 4095 and (counts[:700] % 4 == 0).all()
    assert Camera(10, gain=4, saturation=4000)(light).max() == 100


def test_the_gradient_is_that_of_the_shifted_poisson_likelihood():
    camera = Camera(50, 3.0, 4.0)
    op, x, b = scene(camera, items=1, dtype=torch.complex128)
    problem, start = pr.AlternatingGradient(op, noise=camera).prepare(b, x)
    x.requires_grad_()
    mean = 50 * op(x) + 4 + 9
    (expected,) = torch.autograd.grad((mean - (50 * b + 9) * mean.log()).sum(), x)
    assert b.min() < 0
    found = problem.gradient(start, 0.0)
    torch.testing.assert_close(found / found.norm(), expected / expected.norm())


def test_a_saturated_pixel_pulls_as_a_censored_normal_does():
    camera = Camera(100, 5.0, 0, saturation=100)
    op, x, b = scene(camera, items=1, dtype=torch.complex128)
    problem, start = pr.AlternatingGradient(op, noise=camera).prepare(b, x)
    a, full = problem.intensity(problem.field(start)), camera.saturated(b)
    pull = problem.target(problem.field(start)) / a - 1
    electrons = 100 * op(x)[full].numpy()
    spread = (electrons + 25) ** 0.5
    z = (100 - electrons) / spread
    beyond = electrons + spread * stats.norm.pdf(z) / stats.norm.sf(z)
    assert pull[full].numpy() == pytest.approx((beyond - electrons) / spread**2, abs=1e-6)


@pytest.mark.parametrize(
    ("values", "ratio"),
    [
        ({"photons": 100, "read": 30.0, "background": 0}, 0.9),
        ({"photons": 1000, "read": 0, "background": 300.0}, 0.3),
        ({"photons": 1000, "read": 2.0, "background": 30.0, "saturation": 1800}, 0.4),
    ],
)
def test_given_and_fitted_values_beat_the_shot_noise_model(values, ratio):
    op, x, b = scene(Camera(**values))
    blind = Camera(saturation=1.8 if "saturation" in values else None)
    told = error(op, x, b, Camera(**values))
    assert told < ratio * error(op, x, b, "shot")
    assert error(op, x, b, blind) < 1.15 * told


def test_fitting_costs_nothing_where_there_is_only_shot_noise():
    op, x, b = scene(Camera(100))
    assert error(op, x, b, Camera()) < 1.03 * error(op, x, b, "shot")


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("camera", [Camera(1e4, 0, 5000.0), Camera()], ids=["given", "fitted"])
def test_every_solver_sees_through_a_background(name, camera):
    op, x = pr.GaussianMatrix(96, 6), torch.randn(2, 6, dtype=torch.complex64)
    x = x / op(x).mean(1, keepdim=True).sqrt()
    b, make = Camera(1e4, 0, 5000.0)(op(x)), SOLVERS[name]
    plain, told = (make(op, 60, noise=noise)(b, x) for noise in ("general", camera))
    miss, without = pr.relative_error(told, x).max(), pr.relative_error(plain, x).min()
    if name == "phasemax" and camera.background is None:  # bounds alone cannot tell its level
        assert miss < without
    else:
        assert miss < min(0.02, without / 5)


def test_refine_takes_a_camera():
    optics = {"wavelength": 500e-9, "pixel": 2e-6}
    x = 1 + 0.5 * torch.randn(16, 16, dtype=torch.complex64)
    camera = Camera(1e5, 2.0, 4e4)
    b = camera(pr.Propagation((16, 16), distance=[1e-5, 25e-6, 40e-6, 70e-6], **optics)(x))
    op = pr.Propagation((16, 16), distance=[1e-5, 26e-6, 40e-6, 68e-6], learn="distance", **optics)
    assert pr.refine(op, b, x, noise=camera, max_steps=40).residual < 0.005
    assert op.distance().diff().tolist() == pytest.approx([15e-6, 15e-6, 30e-6], abs=2e-7)


def test_the_status_weighs_the_misfit_against_the_camera():
    op, _, b = scene(Camera(100, 2.0, 30.0, saturation=400))
    cameras = Camera(100, 2.0, 30.0, saturation=400), Camera(saturation=4), Camera(1e4, 0, 3000.0)
    told, blind, wrong = (pr.AlternatingGradient(op, noise=c).solve(b, tol=1e-3) for c in cameras)
    assert told.converged.all() and blind.converged.all()
    assert wrong.status == ["misfit", "misfit"]


@given(st.integers(-12, 12), st.booleans())
def test_units_and_other_items_do_not_matter(power, fitted):
    op, _, b = scene(Camera(50, 3.0, 5.0, generator=seeded()), side=8, dtype=torch.complex128)
    unit = 10.0**power
    one, other = (Camera() if fitted else Camera(50 / u, 3.0, 5.0) for u in (1, unit))
    together = pr.AlternatingGradient(op, 5, noise=one, start="flat")(b)[1]
    alone = pr.AlternatingGradient(op, 5, noise=other, start="flat")(unit * b[1])
    torch.testing.assert_close(alone / unit**0.5, together)


def test_values_may_differ_by_item_and_by_pixel():
    photons, stray = torch.tensor([1e6, 1e2]).view(2, 1, 1, 1), torch.rand(16, 16)
    camera = Camera(photons, 1.0, photons * stray)
    op, x, b = scene(camera)
    result = pr.AlternatingGradient(op, noise=camera).solve(b, tol=1e-4)
    assert result.converged.all() and result.steps[0] != result.steps[1]
    assert (pr.relative_error(result.x, x) < torch.tensor([2e-3, 0.2])).all()
    with pytest.raises(ValueError, match=r"background has shape \(5,\)"):
        pr.AlternatingGradient(op, noise=Camera(1, 0, torch.ones(5)))(b)


@pytest.mark.parametrize("camera", [Camera(), Camera(50, 3.0, 5.0, saturation=150)], ids=repr)
def test_gradients_darkness_bad_pixels_and_other_devices(camera):
    op, x, b = scene(Camera(50, 3.0, 9.0), masks=6, side=3, items=1, dtype=torch.complex128)
    layer = pr.AlternatingGradient(op, 3, noise=camera, start="flat")
    assert torch.autograd.gradcheck(lambda b: layer(b, x), b.requires_grad_(), fast_mode=True)
    valid = torch.rand(b.shape) < 0.9
    torch.testing.assert_close(layer(b.where(valid, torch.nan), x, valid), layer(b, x, valid))
    dark = torch.zeros_like(b, requires_grad=True)
    found = layer(dark)
    assert not found.any() and torch.autograd.grad(found.real.sum(), dark)[0].isfinite().all()
    assert layer(b[:0]).shape == (0, 3, 3)
    assert layer.to("meta")(b.to("meta")).is_meta


def test_a_fitted_camera_has_implicit_gradients_and_exports():
    op, _, b = scene(Camera(200, 8.0, 40.0), side=4, items=1, dtype=torch.complex128)
    b.requires_grad_()
    unrolled, implicit = (
        torch.autograd.grad(layer(b).abs().sum(), b)[0]
        for mode in ("unrolled", "implicit")
        for layer in [pr.AlternatingGradient(op, 80, noise=Camera(), gradient=mode)]
    )
    assert (implicit - unrolled).norm() < 1e-2 * unrolled.norm()
    layer, b = pr.AlternatingGradient(op, 1, noise=Camera(), start="flat"), b.detach()
    torch.testing.assert_close(torch.export.export(layer, (b,)).module()(b), layer(b))


def test_bad_use_is_named():
    with pytest.raises(ValueError, match="read is in electrons"):
        Camera(read=2.0)
    with pytest.raises(ValueError, match="needs photons"):
        Camera()(torch.ones(3))
    with pytest.raises(ValueError, match="gain must be positive"):
        Camera(gain=0)


def test_the_light_of_a_hologram_is_not_taken_for_a_background():
    op = pr.Propagation((32, 32), wavelength=532e-9, pixel=2e-6, distance=[1e-4, 2.5e-4, 4e-4])
    x, camera = torch.exp(0.2j * torch.randn(32, 32)), pr.noise.Camera(photons=30, read=1.5)
    x_hat = pr.AlternatingGradient(op, noise=camera)(camera(op(x)))
    assert x_hat.abs().square().mean() == pytest.approx(1, abs=0.05)
