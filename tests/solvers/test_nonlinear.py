"""Operators with `linear = False`, on the one loop."""

import pytest
import torch
from thick_cases import PIXEL, Kerr, Thick, microscope, probe, ptychography, sample, seeded

import torchpr as pr
from torchpr import parts

pytestmark = pytest.mark.filterwarnings("ignore:.*valid measurements cannot determine")


def phase_object():
    masks = sample((6, 8, 8), 1, 2.0)
    exponent = parts.Function(lambda x: torch.exp(1j * x), linear=False)
    return pr.Chain((8, 8), exponent, parts.Multiply(masks), parts.Fourier())


def binned():
    return pr.Chain((2, 8, 8), Thick(frames=40), detector=parts.Bin((1, 2)))


OPERATORS = [Thick, Kerr, phase_object, binned, ptychography, microscope]


def residual(op, x, b):
    return ((op(x).sqrt() - b.sqrt()).norm() / b.sqrt().norm()).item()


@pytest.mark.parametrize("make", OPERATORS)
@pytest.mark.parametrize("method, steps", [(pr.AlternatingGradient, 80), (pr.MinibatchPIE, 40)])
def test_they_are_solved_with_no_constants(make, method, steps):
    op = make()
    b = op(sample(op.signal_shape))
    result = method(op).solve(b, max_steps=steps, validation=0)
    assert residual(op, result.x, b) < 0.01
    assert result.residual.item() == pytest.approx(residual(op, result.x, b), abs=2e-4)


@pytest.mark.parametrize(
    "method",
    [pr.GerchbergSaxton, pr.ReweightedAmplitudeFlow, pr.TruncatedWirtingerFlow, pr.WirtingerFlow],
)
def test_the_other_gradient_methods_solve_them(method):
    b = (op := Thick())(sample(op.signal_shape))
    with torch.no_grad():
        assert residual(op, method(op, 250)(b), b) < 0.02


def test_slices_are_recovered_up_to_their_factors():
    op = Thick()
    x = sample(op.signal_shape)
    result = pr.AlternatingGradient(op).solve(op(x))
    found, true = (t / t.mean((1, 2), keepdim=True) for t in (result.x, x))
    assert result.status == "converged" and (found - true).abs().max() < 1e-4


def test_a_real_phase_keeps_its_units():
    op, x = phase_object(), sample((8, 8)).angle()
    found = pr.AlternatingGradient(op, real=True).solve(op(x)).x
    assert ((found - found.mean()) - (x - x.mean())).abs().max() < 1e-4


@pytest.mark.parametrize("make", [Thick, ptychography, microscope])
def test_units_and_other_items_do_not_matter(make):
    op = make()
    b = op(sample((2, *op.signal_shape)))
    layer, slices = pr.AlternatingGradient(op, 8), op.signal_shape[0]
    together = layer(torch.stack([1e6 * b[0], b[1], 0 * b[1]]))
    assert torch.allclose(together[0] / 1e3 ** (1 / slices), layer(b[0]), atol=2e-3)
    assert torch.allclose(together[1], layer(b[1]), atol=2e-3)
    assert together[2].isfinite().all()


def test_a_far_start_does_not_diverge_as_the_jacobian_grows():
    b = (op := Thick())(x := 3 * sample(op.signal_shape))
    assert pr.AlternatingGradient(op).solve(b, torch.full_like(x, 0.3)).residual < 1e-4


def test_noise_is_told_from_a_misfit():
    op = Thick()
    b = torch.poisson(1e3 * op(sample(op.signal_shape)), seeded()) / 1e3
    result = pr.AlternatingGradient(op).solve(b)
    assert result.status == "converged"
    assert result.noise_floor.item() == pytest.approx(0.5 / (1e3 * b.mean().item()) ** 0.5, rel=0.2)


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
@pytest.mark.parametrize("kind", ["own", "multislice"])
def test_gradients_are_finite_differences(kind, gradient):
    """By b, by the instrument, and by a prior that acts on every slice."""
    masks, x = Thick(4, 10).masks.cdouble(), sample((2, 4, 4), dtype=torch.complex128)

    def loss(numbers):
        lit = masks * (1 + numbers[0] * masks.real)
        op = Thick(4, 10).double()
        op.masks = lit
        if kind == "multislice":
            optics = {"wavelength": 0.5e-6, "pixel": PIXEL, "light": parts.Multiply(lit)}
            op = pr.Chain(x.shape, parts.Multislice([0, 3e-6], **optics), parts.Fourier())
        b = op(x).detach() if not known else known[0]
        known.append(b)
        steps = 90 if gradient == "implicit" else 6
        layer = pr.AlternatingGradient(
            op, steps, prior=lambda z: z + numbers[1] * (1 - z), gradient=gradient
        )
        return (layer(b * (1 + numbers[2] * masks.imag)) - x).abs().square().sum()

    known, at = [], torch.tensor([0.01, 0.1, 0.02], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(loss(at), at)
    with torch.no_grad():
        wanted = torch.stack([loss(at + h) - loss(at - h) for h in 1e-6 * torch.eye(3).double()])
    assert torch.allclose(slopes, wanted / 2e-6, rtol=1e-3, atol=1e-6)


def test_a_layer_with_nothing_to_learn_leaves_no_graph():
    b = (op := Thick())(sample(op.signal_shape))
    x = pr.AlternatingGradient(op, 3)(b)
    with torch.inference_mode():
        assert torch.allclose(pr.AlternatingGradient(op, 3)(b), x, atol=1e-4)
    assert not x.requires_grad


@pytest.mark.parametrize("method", [pr.AlternatingGradient, pr.MinibatchPIE])
@pytest.mark.parametrize("prior", [pr.priors.PhaseOnly, pr.priors.Learned])
def test_priors_act_on_every_slice(method, prior):
    op = ptychography([0, 6e-6])
    b = op(torch.exp(1j * sample(op.signal_shape).angle()))
    with torch.no_grad():
        x = method(op, 10, prior=prior())(b)
    assert residual(op, x, b) < 0.06
    assert torch.allclose(x.abs(), torch.ones(()), atol=1e-5) == (prior is pr.priors.PhaseOnly)


def fit(method, op, b, steps):
    if method == "refine":
        return pr.refine(op, b, max_steps=steps)
    return pr.MinibatchPIE(op).solve(b, max_steps=steps, validation=0)


@pytest.mark.parametrize("method", ["refine", "MinibatchPIE"])
def test_a_parameter_of_your_own_is_fitted(method):
    b, op = Kerr()(sample((8, 8))), Kerr(strength=0.15).requires_grad_()
    fit(method, op, b, 60)
    assert op.strength.item() == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize("method", ["refine", "MinibatchPIE"])
def test_the_spacing_is_fitted(method):
    true, op = ptychography([0, 6e-6]), ptychography([0, 5e-6], learn="spacing")
    fit(method, op, true(sample(true.signal_shape, phase=0.5)), 50)
    assert op.depths()[1].item() == pytest.approx(6e-6, abs=0.1e-6)


def test_modes_and_positions_are_fitted_through_slices():
    true = ptychography([0, 6e-6], beam=probe(modes=2), side=9)
    b, places = true(sample(true.signal_shape, phase=0.5)), true.positions()
    errors = 0.25 * PIXEL * torch.randn(places.shape, generator=seeded())
    start = {"beam": probe(modes=2) * sample((2, 16, 16), 5, 0.2), "positions": places + errors}
    op = ptychography([0, 6e-6], shape=true.signal_shape[1:], learn=("probe", "positions"), **start)
    result = fit("MinibatchPIE", op, 50 * b, 60)
    assert result.residual < 0.015
    assert (op.positions() - places).std(0).max() < 0.3 * errors.std()


def test_the_measurement_loss_takes_x_as_it_is():
    op, x = Kerr(), sample((8, 8))
    b = 3 * op(x)
    assert pr.losses.measurement(op, x, b).item() == pytest.approx(residual(op, x, b) ** 2, 1e-4)


@pytest.mark.parametrize(
    "make, name",
    [
        (pr.RAAR, "RAAR"),
        (pr.HybridInputOutput, "HybridInputOutput"),
        (pr.PhaseLift, "PhaseLift"),
        (pr.PhaseMax, "PhaseMax"),
        (pr.AlternatingMinimization, "AlternatingMinimization"),
        (pr.AlternatingGradient.paper, "PaperAlternatingGradient"),
        (lambda op: pr.AlternatingGradient(op, start="spectral"), "spectral"),
        (lambda op: pr.RAAR(None)(op(torch.ones(8, 8)), op=op), "RAAR"),
        (pr.pretrained, "pretrained"),
    ],
)
def test_methods_that_need_a_linear_map_refuse_by_name(make, name):
    with pytest.raises(ValueError, match=f"{name}.* needs? a linear operator, and this Kerr"):
        make(Kerr())


def test_there_is_no_adjoint():
    for op in (Thick(), ptychography()):
        with pytest.raises(ValueError, match="no adjoint"):
            pr.dot_test(op)


class Undeclared(Thick):
    linear = True


class UndeclaredWithAdjoint(Undeclared):
    def adjoint(self, u):
        return torch.fft.ifft2(u).sum(-3, keepdim=True).expand(*u.shape[:-3], 2, 8, 8)


@pytest.mark.parametrize("kind", [Undeclared, UndeclaredWithAdjoint])
@pytest.mark.parametrize("method", [pr.AlternatingGradient, pr.MinibatchPIE])
def test_an_operator_that_does_not_say_so_is_told_to(kind, method):
    op = kind()
    with pytest.raises(ValueError, match=r"not linear.*linear = False"):
        method(op).solve(op(sample(op.signal_shape)))
