"""A likelihood of the user's own, in every solver and every mode; and ours on the same contract."""

import copy
import warnings

import pytest
import torch
from cases import SOLVERS, coded, error, seeded, signals
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch import nn
from torch.testing import assert_close

import torchpr as pr
from torchpr.noise import Camera, Gaussian, Poisson, PrDeep, derived
from torchpr.noise.named import NAMED


class Own(pr.noise.Model):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def nll(self, predicted, measured):
        return self.function(predicted, measured)


class Cauchy(pr.noise.Model):
    def __init__(self, width=0.03):
        super().__init__()
        self.width = width

    def nll(self, predicted, measured):
        return torch.log1p(((predicted - measured) / self.width) ** 2)


POISSON, SQUARES = Own(lambda a, b: a - b * a.log()), Own(lambda a, b: (a - b) ** 2)
HEAVY = {
    "cauchy": Cauchy(),
    "too_narrow": Cauchy(1e-5),
    "too_wide": Cauchy(0.3),
    "student": Own(lambda a, b: -torch.distributions.StudentT(4.0, a, 0.02).log_prob(b)),
    "laplace": Own(lambda a, b: (a - b).abs()),
    "mixture": Own(lambda a, b: -(torch.exp(-(((a - b) / 0.02) ** 2) / 2) + 1e-3).log()),
}


def scene(side=12, items=2, dtype=torch.complex64):
    op = coded((side, side), 8, dtype)
    x = signals(op, items, dtype=dtype)
    return op, x, op(x)


def spoilt(b, share=0.08, noise=0.02, size=200):
    generator = seeded(3)
    hot, level = torch.rand(2, *b.shape, generator=generator, dtype=b.dtype)
    return Gaussian(noise, generator=generator)(b) + size * level * (hot < share)


@pytest.mark.parametrize("name", HEAVY)
def test_heavy_tails_see_through_gross_outliers(name):
    op, x, clean = scene()
    b = spoilt(clean)
    assert error(op, pr.AlternatingGradient(op)(b), x).min() > 0.5
    result = pr.AlternatingGradient(op, noise=HEAVY[name]).solve(b, tol=1e-3)
    assert result.converged.all() and error(op, result.x, x).max() < 0.025


@settings(max_examples=6)
@given(st.integers(-15, 15), st.booleans())
def test_own_poisson_and_gaussian_match_ours_in_any_units(power, shot):
    op, _, clean = scene(8)
    b = (Poisson(30, generator=seeded()) if shot else Gaussian(0.1, generator=seeded()))(clean)
    own, ours = (POISSON, "shot") if shot else (SQUARES, "gaussian")
    found = pr.AlternatingGradient(op, 50, noise=own)(b * 10.0**power) / 10.0 ** (power / 2)
    assert error(op, found, pr.AlternatingGradient(op, 50, noise=ours)(b)).max() < 2e-3


@pytest.mark.parametrize(
    "model", [Cauchy(), Gaussian(0.01 + 0.1 * torch.rand(8, 1, 8, generator=seeded(1)))], ids=repr
)
@pytest.mark.parametrize("solver", [pr.AlternatingGradient, pr.GerchbergSaxton])
def test_the_solution_is_a_stationary_point_of_the_loss(model, solver):
    op, x, clean = scene(8, 1, torch.complex128)
    b = spoilt(clean, 0.05 * isinstance(model, Cauchy), noise=0.015)
    found = solver(op, noise=model).solve(b, x, tol=1e-4).x

    def slope(x):
        x = x.clone().requires_grad_()
        return torch.autograd.grad(pr.losses.measurement(op, x, b, noise=model), x)[0].norm()

    assert slope(found) < 0.02 * slope(x)


def test_a_gain_and_a_background_in_the_nll_are_found():
    op, _, clean = scene()
    camera = Camera(30, 0, 10.0, generator=seeded())
    b = camera(clean)
    in_counts = Own(lambda a, counts: 30 * a - counts * (30 * a + 10).log())
    theirs = pr.AlternatingGradient(op, noise=in_counts).solve(30 * b, tol=1e-4)
    assert theirs.converged.all()
    assert error(op, theirs.x, pr.AlternatingGradient(op, 60, noise=camera)(b)).max() < 5e-3


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_follows_a_likelihood_or_says_that_it_does_not(name):
    op, x, clean = scene(8, 1)
    b, start, make = spoilt(clean), x + 0.1 * signals(op, 1, seed=5).to(x), SOLVERS[name]
    if name == "paper":
        with pytest.warns(UserWarning, match="does not follow the likelihood Cauchy"):
            make(op, 2, noise=Cauchy())(b)
        return
    with warnings.catch_warnings(action="error"):
        assert error(op, make(op, 60, noise=Cauchy())(b, start), x) < 0.05


def test_a_step_that_ignores_the_model_is_told():
    class Flow(pr.Solver):
        def step(self, problem, state, index):
            u = problem.field(state.x)
            gradient = problem.adjoint((problem.intensity(u) - problem.b) * u)
            return pr.State(state.x - 0.1 * problem.precondition(gradient), state.x)

    op, _, b = scene(4)
    for solver, noise in ((Flow, POISSON), (Flow, Camera()), (pr.GerchbergSaxton, "robust")):
        with pytest.warns(UserWarning, match="does not follow") as told:
            solver(op, 3, noise=noise)(b)
        assert len(told) == 1
    with warnings.catch_warnings(action="error"):
        Flow(op, 3)(b)


def far_field(**options):
    scan = torch.cartesian_prod(*[torch.arange(6) * 3e-7] * 2)
    scan = scan + 1e-7 * torch.rand(36, 2, generator=seeded())
    probe = torch.randn(16, 16, dtype=torch.complex64, generator=seeded())
    return pr.Ptychography(probe, scan, wavelength=1e-10, distance=1.6, pixel=1e-4, **options)


@pytest.mark.parametrize("method", ["refine", "minibatch"])
def test_scans_take_a_likelihood(method):
    clean = far_field()(torch.exp(0.3j * torch.randn(far_field().signal_shape)))

    def miss(noise):
        op, b = far_field(learn="gains"), spoilt(clean, 0.03)
        if method == "refine":
            x = pr.refine(op, b, noise=noise, max_steps=30).x
        else:
            x = pr.MinibatchPIE(op, noise=noise).solve(b, max_steps=30).x
        return (op(x) - clean).norm() / clean.norm()

    assert miss(Cauchy()) < 0.05 < 0.5 < miss("general")


@pytest.mark.parametrize("model", [Cauchy(torch.rand(36, 1, 1)), Poisson(torch.ones(36, 1, 1))])
def test_shuffled_batches_refuse_values_for_each_frame(model):
    op = far_field()
    with pytest.raises(ValueError, match="values of its own for each frame"):
        pr.MinibatchPIE(op, noise=model).solve(torch.rand(op.measurement_shape))


def test_a_wavefront_is_fitted_through_hot_pixels():
    op = pr.PointSpread((32, 32), wavelength=600e-9, na=0.8, pixel=150e-9, defocus=[-1e-6, 0, 1e-6])
    truth = torch.tensor([0, 0, 0, 0, 0.1, 0, -0.05])
    clean = op(op.pupil(truth))
    b = clean.mean() * spoilt(clean / clean.mean(), 0.01, noise=0.002)
    plain, told = (
        (pr.ZernikeFit(op, 40, order=3, noise=noise).coefficients(b)[:7] - truth).norm()
        for noise in ("shot", Cauchy(0.05 * clean.mean()))
    )
    assert told < min(0.005, plain / 5)


@pytest.mark.parametrize("real", [True, False])
@torch.no_grad()
def test_pretrained_takes_a_likelihood(real):
    op = coded((24, 24), 4, torch.complex64, kind="phase")
    x = torch.linspace(0.2, 1, 24).expand(1, 24, 24)
    camera = Camera(100, 1.0, 0, saturation=60, generator=seeded())
    for noise, b in ((Cauchy(), spoilt(op(x), 0.03, size=20)), (camera, camera(op(x)))):
        with warnings.catch_warnings(action="error"):
            told = pr.pretrained(op, real=real, noise=noise)(b)
        blind = pr.pretrained(op, real=real, check=False)(b)
        assert error(op, told, x) < error(op, blind, x) / 3


def learnable(gradient, steps, **options):
    op, x, clean = scene(3, 1, torch.complex128)
    model = Cauchy(nn.Parameter(torch.tensor(0.05, dtype=torch.float64)))
    layer = pr.AlternatingGradient(op, steps, noise=model, gradient=gradient, **options)
    return layer, x, spoilt(clean, 0.04, size=5).requires_grad_()


def gradients(layer, x, b, call=None):
    loss = pr.losses.mse((layer if call is None else call)(b, x), x)
    return torch.autograd.grad(loss, (layer.noise.width, b))


def test_all_gradient_modes_reach_the_models_parameters():
    layer, x, b = learnable("unrolled", 70)
    expected = gradients(layer, x, b)
    with torch.no_grad():
        losses = []
        for change in (1e-5, -2e-5):
            layer.noise.width += change
            losses.append(pr.losses.mse(layer(b, x), x))
    assert expected[0].item() == pytest.approx((losses[0] - losses[1]).item() / 2e-5, rel=1e-4)
    assert_close(gradients(*learnable("checkpoint", 70)), expected)
    assert_close(gradients(*learnable("implicit", 70)), expected, rtol=1e-3, atol=1e-7)
    assert list(layer.state_dict())[-1] == "noise.width"


def test_gradients_are_exact_on_the_way_and_through_a_moved_minimum():
    layer, x, b = learnable("unrolled", 2)
    shifted = pr.AlternatingGradient(layer.op, 2, noise=Own(lambda a, b: (2 * a + 0.1 - b) ** 2))
    for each in (layer, shifted):
        assert torch.autograd.gradcheck(lambda b, f=each: f(b, x + 0.3), b, fast_mode=True)


def test_modes_of_pytorch_change_nothing():
    op, x, clean = scene(4)
    b, layer = spoilt(clean), pr.AlternatingGradient(op, 3, noise=Cauchy())
    expected = layer(b, x)
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu")):
        with mode:
            assert_close(layer(b.clone(), x), expected)
    assert_close(pr.AlternatingGradient(op, 3, noise=Cauchy(), check=False)(b, x), expected)
    assert_close(torch.vmap(layer)(b, x), expected)
    assert copy.deepcopy(layer).to("meta")(b.to("meta")).is_meta
    assert layer(b[:0]).shape == (0, 4, 4)


@pytest.mark.skipif(torch.__version__ < "2.10", reason="its compiler cannot trace the layer")
def test_a_compiled_layer_has_the_same_gradients():
    layer, x, b = learnable("unrolled", 1)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(gradients(layer, x, b, compiled), gradients(layer, x, b))
    torch.compiler.reset()


def test_items_keep_their_own_values_as_they_leave_the_batch():
    op, _, clean = scene(8, 4)
    widths = torch.tensor([0.003, 0.03, 0.1, 0.01]).view(2, 2, 1, 1, 1)
    b = clean.view(2, 2, 8, 8, 8) + widths * spoilt(0 * clean, noise=0.7, size=3e3).view(
        2, 2, 8, 8, 8
    )
    together = pr.AlternatingGradient(op, noise=Cauchy(widths)).solve(b, tol=1e-3)
    assert len(together.steps.unique()) > 1
    alone = pr.AlternatingGradient(op, noise=Cauchy(widths[1, 0])).solve(b[1, 0], tol=1e-3)
    assert_close(together.x[1, 0], alone.x, atol=1e-3, rtol=0)


def test_bad_pixels_and_dark_items_never_reach_the_nll():
    op, x, clean = scene(4)
    model = Own(lambda a, b: (a.log() - b.log()) ** 2 * b)
    valid = torch.rand(clean.shape) < 0.9
    b = clean.where(valid, torch.nan).requires_grad_()
    found = pr.AlternatingGradient(op, 3, noise=model)(b, x, valid)
    loss = pr.losses.measurement(op, found + 0.1, b, valid=valid, noise=model)
    assert torch.autograd.grad(loss, b)[0].isfinite().all()
    dark = torch.zeros_like(clean, requires_grad=True)
    found = pr.AlternatingGradient(op, 3, noise=POISSON)(dark)
    assert not found.any() and torch.autograd.grad(found.real.sum(), dark)[0].isfinite().all()


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (Cauchy, r"Pass an instance: Cauchy\(\)"),
        (lambda a, b: a - b, "subclass torchpr.noise.Model"),
        (Own(lambda a, b: (a - b).log()), r"Own.nll is not finite at \d+ pixels.*Guard"),
        (Own(lambda a, b: (a - b).square().mean()), r"Own.nll returned shape \(\).*each pixel"),
        (Own(lambda a, b: 0.5), "Own.nll returned float"),
        (Own(lambda a, b: (a.detach() - b) ** 2), "Own.nll has no slope"),
        (Own(lambda a, b: -((a - b) ** 2)), "Own.nll falls.*negative log-likelihood"),
    ],
)
def test_a_bad_model_is_named(noise, message):
    op, _, b = scene(4)
    with pytest.raises((TypeError, ValueError), match=message):
        pr.AlternatingGradient(op, noise=noise)(b)


def test_the_loss_is_the_mean_nll_of_the_valid_pixels():
    op, x, clean = scene(4)
    b, valid = spoilt(clean), torch.rand(clean.shape) < 0.7
    found = pr.losses.measurement(op, x, b, valid=valid, noise=Cauchy(), reduction="none")
    assert_close(found[1], Cauchy().nll(clean, b)[1][valid[1]].mean())
    with pytest.raises(ValueError, match="not finite"):
        pr.losses.measurement(op, x, b, noise=Own(lambda a, b: (a - b).log()))


def test_our_nll_are_those_of_their_distributions():
    a, counts = torch.rand(50, dtype=torch.float64) + 0.1, torch.randint(30, (50,)).double()
    for model, mean, shift in ((Poisson(20), 20 * a, 0), (Camera(20, 2.0, 3.0), 20 * a + 7, 4)):
        expected = -stats.poisson.logpmf(counts + shift, mean)
        assert model.nll(a, counts / 20).numpy() == pytest.approx(expected)
    assert Gaussian(0.3).nll(a, counts).numpy() == pytest.approx(-stats.norm.logpdf(counts, a, 0.3))
    full = Camera(20, 2.0, 0, saturation=10).nll(a, torch.full_like(a, 0.5))
    assert full.numpy() == pytest.approx(
        -stats.norm.logsf(10, 20 * a, (20 * a + 4) ** 0.5), rel=1e-4
    )


@pytest.mark.parametrize(
    "model", [*NAMED.values(), Poisson(9), Gaussian(0.1), PrDeep(9), Camera(9, 2.0, 1.0)], ids=repr
)
def test_our_closed_forms_are_the_slopes_of_our_nll(model):
    op, x, a = scene(4, 1, torch.complex128)
    m = 0.2 * torch.rand(a.shape).round().double() - 0.1  # which gives "robust" a width of 0.5
    b = a * (2 - m) / (2 + m)
    problem, start = pr.AlternatingGradient(op, noise=model, start="flat").prepare(b, x)
    found = problem.slope(problem.predict(start), 0.0)
    a = a.requires_grad_()
    (expected,) = torch.autograd.grad(model.nll(a, b).sum(), a)
    assert_close(found / found.norm(), expected / expected.norm(), atol=1e-4, rtol=0)


def test_a_subclass_with_another_nll_loses_the_closed_forms():
    class Changed(Poisson):
        nll = Cauchy.nll
        width = 0.03

    op, _, clean = scene(4)
    b = spoilt(clean)
    assert_close(*(pr.AlternatingGradient(op, 4, noise=m)(b) for m in (Changed(), Cauchy())))


def test_the_median_of_a_large_frame_is_taken_from_all_its_columns():
    misfit = torch.arange(512.0).expand(2, 4, 256, 512)
    valid = (misfit < 8).to(misfit.dtype)
    assert (derived._sampled_median(misfit, None) - 255.5).abs().max() < 2
    assert (derived._sampled_median(misfit, valid) - 3.5).abs().max() == 0.5
