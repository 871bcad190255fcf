"""Hybrid input–output, against Fienup's rule written out on the padded image."""

import torch
from torch.testing import assert_close

import torchpr as pr


def test_the_steps_are_fienups():
    support = torch.ones(5, 5, dtype=torch.float64).tril()
    op = pr.OversampledFourier(support, (12, 11))
    x, x0 = support * torch.randn(2, 5, 5, dtype=torch.complex128)
    inside, g = (torch.nn.functional.pad(t, (0, 6, 0, 7)) for t in (support, x0))
    for _ in range(6):
        output = torch.fft.ifft2(op(x).sqrt() * torch.fft.fft2(g).sgn(), norm="ortho")
        estimate = (output + (output - g) / 0.8)[:5, :5] * support
        g = torch.where(inside > 0, output, g - 0.8 * output)
    x_hat = pr.HybridInputOutput(op, 6, beta=0.8)(op(x), x0)
    assert_close(pr.align(x_hat, estimate, dim=(0, 1)), estimate)


def test_it_leaves_the_minima_that_trap_error_reduction():
    support = torch.ones(12, 12).tril()
    op, x = pr.OversampledFourier(support), support * torch.randn(12, 12, 12, dtype=torch.complex64)
    solved = [
        (pr.twin_error(method(op, 800)(op(x)), x) < 1e-2).sum()
        for method in (pr.GerchbergSaxton, pr.HybridInputOutput)
    ]
    assert solved[0] <= 6
    assert solved[1] >= 10


def test_a_positive_object_in_a_loose_box_is_found_up_to_shift_and_twin():
    x = torch.zeros(6, 10, 10)
    x[:, 1:9, 1:9] = torch.rand(6, 8, 8) * (torch.rand(6, 8, 8) < 0.4)
    op = pr.OversampledFourier(torch.ones(10, 10), (24, 24))
    x_hat = pr.HybridInputOutput(op, real=True, prior=pr.priors.NonNegative())(op(x))
    assert pr.twin_error(x_hat, x).median() < 1e-2
    assert pr.relative_error(x_hat, x).max() > 0.5
