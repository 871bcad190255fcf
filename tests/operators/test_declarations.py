"""What an operator declares is used, and is dropped when a subclass makes it untrue."""

import pytest
import torch
from cases import OPERATORS, Plain, coded, error, explicit, signals
from optics_cases import OPTICS
from torch.testing import assert_close

import torchpr as pr


def brighten(op, how):
    """The same operator, three times as strong, by overriding its two maps."""
    parent = type(op)

    class Stronger:
        def field(self, x):
            return 3j * parent.field(self, x)

        def adjoint(self, u):
            automatic = parent.adjoint is pr.Operator.adjoint  # and so already that of our field
            return (1 if automatic else -3j) * parent.adjoint(self, u)

    if how == "subclass":
        op.__class__ = type("Bright", (Stronger, parent), {})
    else:
        op.field, op.adjoint = Stronger.field.__get__(op), Stronger.adjoint.__get__(op)
    return op


@pytest.mark.parametrize("how", ["subclass", "instance"])
@pytest.mark.parametrize("name", OPERATORS)
def test_overriding_the_maps_drops_what_was_derived_from_them(name, how):
    op = brighten(OPERATORS[name](torch.complex128), how)
    x = signals(op, 1).to(torch.complex128)
    energy = op.gram().prepare(x.dtype, len(op.signal_shape)).energy(x)
    assert energy.sum() >= (1 - 1e-6) * (explicit(op) @ x.flatten()).norm() ** 2
    assert_close(op.freeze().field(x), op.field(x))
    assert not op.is_real(x.real)
    seen = []
    pr.GerchbergSaxton(op, 5)(op(x), x + 0.05 * signals(op, 1, seed=2), callback=seen.append)
    assert seen[-1].residual < seen[0].residual


def test_a_gram_written_for_maps_still_to_come_is_kept():
    class Unitary(pr.Operator):
        def gram(self):
            return pr.DiagonalGram(7.0)

    class Identity(Unitary):
        field = adjoint = staticmethod(torch.clone)

    assert Identity(3, 3).gram().diagonal == 7


class Guessing(Plain):
    def guess(self, b):
        return self.inner.guess(b)


@pytest.mark.parametrize("declared", [None, False])
def test_a_guess_does_not_slow_a_random_operator(declared):
    op = coded((16, 16), 6)
    x, guessing = signals(op), Guessing(op)
    guessing.structured = declared
    plain, guessed = (pr.AlternatingGradient(each).solve(op(x)) for each in (op, guessing))
    assert torch.equal(plain.steps, guessed.steps) and error(op, guessed.x, x).max() < 1e-5


@pytest.mark.parametrize(
    "name", ["angular_spectrum", "fourier_ptychography", "oversampled_fourier"]
)
def test_an_instrument_that_does_not_say_so_is_found_to_be_structured(name):
    op = OPTICS[name](torch.complex128)
    b = op(signals(op))
    assert pr.AlternatingGradient(Guessing(op)).prepare(b)[0].structured
    assert pr.AlternatingGradient(Plain(op)).prepare(b)[0].structured


class TwoModes(pr.Operator):
    """Two sets of masks at once, on a detector that glows."""

    structured = False

    def __init__(self):
        super().__init__((6,), (14, 6), modes=2)
        self.inner = coded(6, 28)

    def field(self, x):
        return self.inner.field(x).unflatten(-2, (2, 14))

    def adjoint(self, u):
        return self.inner.adjoint(u.flatten(-3, -2))

    def detector_background(self):
        return torch.linspace(0.1, 0.3, 6, dtype=torch.float64)


@pytest.mark.parametrize(
    "solver", [pr.AlternatingGradient, pr.GerchbergSaxton, pr.ReweightedAmplitudeFlow]
)
def test_modes_add_as_intensities_on_top_of_the_background(solver):
    op = TwoModes()
    x = signals(op)
    b = op.inner(x).unflatten(-2, (2, 14)).sum(-3) + op.detector_background()
    assert_close(op(x), b)
    assert pr.dot_test(op) < 1e-12 and pr.losses.measurement(op, x, b) < 1e-20
    result = solver(op).solve(b)
    assert result.converged.all() and error(op, result.x, x).max() < 1e-5
