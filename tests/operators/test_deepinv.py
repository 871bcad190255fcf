"""deepinv's physics as operators and its denoisers as priors, against the real package."""

import pytest
import torch
from torch.testing import assert_close

import torchpr as pr

dinv = pytest.importorskip("deepinv")

SHAPE = (1, 8, 8)

PHYSICS = {
    "complex matrix": lambda: dinv.physics.CompressedSensing(400, SHAPE, dtype=torch.cfloat),
    "real matrix": lambda: dinv.physics.CompressedSensing(400, SHAPE),
    "blur": lambda: dinv.physics.Blur(torch.rand(1, 1, 3, 3), padding="circular"),
    "blur by FFT": lambda: dinv.physics.BlurFFT(SHAPE, torch.rand(1, 1, 3, 3)),
    "inpainting": lambda: dinv.physics.Inpainting(SHAPE, mask=0.7),
    "real to complex": lambda: dinv.physics.LinearPhysics(
        A=lambda x: torch.fft.fft2(x.real, norm="ortho"),
        A_adjoint=lambda u: torch.fft.ifft2(u, norm="ortho").real,
    ),
}


@pytest.mark.parametrize("name", PHYSICS)
def test_the_operator_is_the_physics_extended_to_complex_signals(name):
    physics = PHYSICS[name]()
    op = pr.DeepinvPhysics(physics, SHAPE)
    x = torch.randn(2, 3, *SHAPE)
    expected = physics.A(x[1].to(torch.cfloat) if name == "complex matrix" else x[1])
    assert_close(op.field((1 + 2j) * x)[1], (1 + 2j) * expected)
    assert pr.dot_test(op) < 1e-5


def test_the_layer_inverts_deepinvs_own_phase_retrieval():
    physics = dinv.physics.RandomPhaseRetrieval(400, SHAPE)
    x = torch.randn(2, *SHAPE, dtype=torch.cfloat)
    op = pr.DeepinvPhysics(physics, SHAPE)
    assert_close(op(x), physics(x))
    assert pr.relative_error(pr.AlternatingGradient(op).solve(physics(x)).x, x).max() < 1e-4


@pytest.mark.parametrize("name", [*PHYSICS, "phase retrieval"])
def test_a_physics_follows_a_change_of_precision(name):
    physics = PHYSICS.get(name, lambda: dinv.physics.RandomPhaseRetrieval(400, SHAPE))()
    op, x = pr.DeepinvPhysics(physics, SHAPE), torch.randn(2, *SHAPE, dtype=torch.cdouble)
    single = op(x.cfloat())
    assert_close(op.double()(x), single.double(), atol=1e-4, rtol=1e-4)
    u = op.field(x)
    assert_close((x.conj() * op.adjoint(u)).sum().real, u.norm() ** 2, atol=0, rtol=1e-7)
    assert pr.AlternatingGradient(op, 1, start="flat")(op(x)).dtype == torch.cdouble
    assert_close(op.float()(x.cfloat()), single)


def test_a_wrong_physics_or_shape_is_refused():
    with pytest.raises(TypeError, match="LinearPhysics"):
        pr.DeepinvPhysics(dinv.physics.Haze(), SHAPE)
    with pytest.raises(ValueError, match="channels, rows, columns"):
        pr.DeepinvPhysics(PHYSICS["real matrix"](), (1, 9, 9))
    with pytest.raises(ValueError, match="not the adjoint"):
        pr.DeepinvPhysics(
            dinv.physics.LinearPhysics(A=lambda x: x.roll(1, -1), A_adjoint=lambda u: u), SHAPE
        )


@pytest.mark.parametrize("name", ["MedianFilter", "TVDenoiser"])
def test_a_deepinv_denoiser_as_prior_lowers_the_error(name):
    x = torch.full((24, 24), 0.3)
    x[6:18, 8:20] = 1
    op = pr.CodedDiffraction.random(x.shape, 4)
    b = (op(x).sqrt() + 0.15 * torch.randn(op.measurement_shape)).square()
    prior = pr.priors.Denoiser(getattr(dinv.models, name)(), sigma=0.05)
    plain, denoised = (
        pr.AlternatingGradient(op, 15, start="flat", prior=p)(b) for p in (None, prior)
    )
    errors = pr.relative_error(torch.stack([plain, denoised]), x)
    assert errors[1] < 0.7 * errors[0]


def test_a_deepinv_network_trains_through_the_layer():
    net = dinv.models.DnCNN(1, 1, depth=3, nf=4, pretrained=None)
    op, x = pr.CodedDiffraction.random((8, 8)), torch.rand(2, 8, 8)
    layer = pr.AlternatingGradient(op, 3, real=True, prior=pr.priors.Denoiser(net, sigma=0.1))
    pr.relative_error(layer(op(x)), x).sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in net.parameters())
