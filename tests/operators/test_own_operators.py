"""An operator of the user's is as safe as ours, however little of it is written."""

import pytest
import torch
from cases import Plain, error, randn, signals
from chain_cases import LIGHT, FieldAlone, OwnDetector, phases, uniform
from optics_cases import OPTICS, smooth
from torch.testing import assert_close

import torchpr as pr
from torchpr import parts


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
def test_field_alone_gives_the_gradients_of_a_written_adjoint(gradient):
    own, x = FieldAlone(torch.complex128), randn(2, 4, 6)
    own.masks.requires_grad_()
    ours, found = pr.CodedDiffraction(own.masks), []
    b = (ours(x) * (1 + 0.1 * uniform(10, 4, 6))).detach().requires_grad_()
    for op in (own, ours):
        x_hat = pr.AlternatingGradient(op, 50, gradient=gradient)(b, x)
        found.append([x_hat, *torch.autograd.grad(pr.losses.mse(x_hat, x), [b, own.masks])])
    assert_close(*found)


def test_field_alone_runs_once_more_than_its_steps_need():
    class Counting(FieldAlone):
        calls = 0

        def field(self, x):
            self.calls += 1
            return super().field(x)

    counts = []
    for steps in (5, 15):
        op = Counting(torch.complex64)
        pr.AlternatingGradient(op, steps)(op(randn(4, 6).cfloat()))
        counts.append(op.calls)
    assert counts[1] - counts[0] == 10


def test_field_alone_in_inference_mode_and_under_vmap():
    with torch.inference_mode():
        op, x = OwnDetector(torch.complex64), randn(2, 4, 6).cfloat()
        assert error(op, pr.AlternatingGradient(op, 150)(op(x)), x).max() < 1e-4
    op = FieldAlone(torch.complex128)
    u = randn(3, 10, 4, 6)
    assert_close(torch.vmap(op.adjoint)(u), op.adjoint(u))


def test_a_subclass_that_changes_field_gets_the_adjoint_of_its_own():
    class Tilted(pr.CodedDiffraction):
        def field(self, x):
            return super().field(x.roll(1, -1)) * 2j

    op = Tilted(phases(8, 4, 6))
    x = signals(op)
    assert pr.dot_test(op) < 1e-12
    assert error(op, pr.AlternatingGradient(op, 60)(op(x)), x).max() < 1e-6


class Lens(pr.Operator):
    """A pupil, and then masks. It is blind to the frequencies beyond the pupil."""

    def __init__(self, size, masks):
        super().__init__((size, size), masks.shape)
        f = torch.fft.fftfreq(size)
        self.register_buffer("pupil", (torch.hypot(f[:, None], f) < 0.3).float())
        self.register_buffer("masks", masks.cfloat())

    def passed(self, x):
        return torch.fft.ifft2(self.pupil * torch.fft.fft2(x))

    def field(self, x):
        return torch.fft.fft2(self.masks * self.passed(x)[..., None, :, :], norm="ortho")


@pytest.mark.parametrize(("size", "even"), [(48, True), (12, False), (48, False)])
def test_what_an_operator_cannot_see_stays_empty(size, even):
    """Its AᴴA is probed as diagonal in frequency, as a dense matrix, and as a bound."""
    op = Lens(size, phases(6, size, size) * (1 if even else 0.5 + uniform(6, size, size)))
    x = op.passed(randn(size, size).cfloat())
    result = pr.AlternatingGradient(op).solve(op(x))
    assert result.converged and error(op, result.x, x) < 1e-3


def test_a_matrix_that_repeats_a_column_shares_it_out():
    matrix = randn(80, 8).cfloat()
    op, x = pr.DenseMatrix(torch.cat([matrix, matrix[:, :1]], 1)), randn(9).cfloat()
    x[8] = x[0]
    assert error(op, pr.AlternatingGradient(op, 60)(op(x)), x) < 1e-3


def test_faint_light_that_is_real_is_kept():
    op = Plain(pr.CodedDiffraction(phases(6, 16).cfloat() * torch.logspace(0, -4, 16)))
    assert_close(op.gram().diagonal, op.inner.gram().diagonal, rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["angular_spectrum", "near_field_ptychography"])
def test_an_instrument_that_declares_nothing_is_solved_as_ours_is(name):
    op = OPTICS[name](torch.complex64)
    x = smooth(op.signal_shape)
    own, ours = (pr.AlternatingGradient(each).solve(op(x)) for each in (Plain(op), op))
    assert own.converged and own.residual < 1e-4 and own.steps < 2 * ours.steps


def test_a_far_field_does_not_start_in_the_dark():
    op, b = pr.Chain((16, 16), parts.Fourier()), uniform(16, 16).float()
    assert_close(op(pr.AlternatingGradient(op, 0, check=False)(b)), b)


def variant(**methods):
    return type("Mine", (FieldAlone,), methods)(torch.complex64)


def field_of(op, x):
    return FieldAlone.field(op, x)


def frames_of(op, x):
    return FieldAlone.forward(op, x)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"forward": lambda op, x: frames_of(op, x) + 0.1}, "Mine.forward .* detector_background"),
        ({"forward": lambda op, x: frames_of(op, x)[..., ::2]}, "Mine.forward"),
        ({"field": lambda op, x: field_of(op, x.exp())}, "Mine.field is not linear"),
        ({"field": lambda op, x: field_of(op, x).abs() ** 2}, "not its intensity"),
        ({"field": lambda op, x: field_of(op, x - x.mean())}, "mixes the items"),
        ({"field": lambda op, x: field_of(op, x)[..., :2]}, r"returns shape \(10, 4, 2\)"),
        ({"field": lambda op, x: field_of(op, x.detach())}, "write the adjoint"),
        ({"detect": lambda op, a: a.clamp_max(1)}, "Mine.detect is not linear"),
        ({"detect": lambda op, a: a - 0.05 * a.roll(1, -3)}, "Mine.detect has negative entries"),
        ({"detect": lambda op, a: a[..., :3]}, "Give the shape after detect"),
    ],
)
def test_a_broken_contract_is_named(methods, message):
    with pytest.raises(ValueError, match=message):
        pr.AlternatingGradient(variant(**methods), check=False)(torch.ones(10, 4, 6))


def test_a_forward_that_changes_nothing_or_adds_noise_still_works():
    b = FieldAlone(torch.complex64)(x := randn(4, 6).cfloat())
    op = variant(forward=frames_of)
    assert error(op, pr.AlternatingGradient(op)(b), x) < 1e-4
    noisy = variant(forward=lambda op, x: torch.poisson(frames_of(op, x)))
    stream = torch.get_rng_state()
    with pytest.warns(UserWarning, match="taken for noise"):
        assert error(op, pr.AlternatingGradient(noisy)(b), x) < 1e-4
    assert torch.equal(stream, torch.get_rng_state())


def test_a_chain_with_a_function_is_solved():
    def shear(x):
        return x + 0.5 * x.roll(1, -1)

    op = pr.Chain((6, 8), shear, parts.Multiply(phases(10, 6, 8)), parts.Propagate(9e-5, **LIGHT))
    x = signals(op)
    assert error(op, pr.AlternatingGradient(op).solve(op(x)).x, x).max() < 1e-5


def test_an_adjoint_without_its_conjugate_is_reported():
    op = variant(adjoint=lambda op, u: (op.masks * torch.fft.ifft2(u, norm="ortho")).sum(-3))
    with pytest.warns(UserWarning, match="adjoint is not that of its field"):
        pr.AlternatingGradient(op, 1)(torch.ones(10, 4, 6))


def test_masks_for_each_item_need_a_batch_shape():
    op = FieldAlone(torch.complex64)
    op.masks = op.masks.expand(3, -1, -1, -1)
    with pytest.raises(ValueError, match="batch_shape="):
        pr.AlternatingGradient(op)(torch.ones(3, 10, 4, 6))
