"""The metric for Fourier magnitudes, against a search over every shift and both images."""

import itertools

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchpr as pr


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.booleans(), st.integers(0, 99))
def test_twin_error_is_the_least_over_shifts_and_twins(shape, real, seed):
    dtype, generator = torch.float64 if real else torch.complex128, torch.Generator()
    x_hat, x = torch.randn(2, 3, *shape, dtype=dtype, generator=generator.manual_seed(seed))
    axes = tuple(range(1, x.ndim))
    errors = [
        pr.relative_error(image.roll(shift, axes), x)
        for image in (x_hat, x_hat.flip(axes).conj())
        for shift in itertools.product(*map(range, shape))
    ]
    assert_close(pr.twin_error(x_hat, x), torch.stack(errors).amin(0))


def test_what_the_metric_forgives_the_operator_cannot_see():
    x = torch.zeros(8, 8, dtype=torch.complex64)
    x[:5, :4] = 1e-12 * torch.randn(5, 4, dtype=x.dtype)
    other = 1j * x.flip(0, 1).conj().roll((-1, -2), (0, 1))
    op = pr.OversampledFourier(torch.ones(8, 8))
    assert_close(op(1e12 * other), op(1e12 * x))
    assert pr.twin_error(other, x, dim=(0, 1)) < 1e-6
    assert pr.twin_error(x.flip(0, 1), x, dim=(0, 1)) > 0.3  # a mirror image is not the twin


def test_the_error_has_a_gradient():
    x_hat, x = torch.randn(2, 2, 3, 4, dtype=torch.complex128)
    assert torch.autograd.gradcheck(lambda z: pr.twin_error(z, x), x_hat.clone().requires_grad_())


@given(st.lists(st.floats(-2, 2), min_size=3, max_size=3), st.booleans())
def test_a_shift_by_fractions_of_a_voxel_is_undone(shift, twin):
    r = torch.stack(torch.meshgrid(*[torch.arange(20.0) - 10] * 3, indexing="ij"), -1)

    def two_lumps(r):
        first, second = ((r - 2).square().sum(-1), (r + torch.tensor([2, 0, 1])).square().sum(-1))
        return torch.exp(-first / 4 + 0.3j * r[..., 0]) + 0.5j * torch.exp(-second / 3)

    moved = (
        two_lumps(torch.tensor(shift) - r).conj() if twin else two_lumps(r - torch.tensor(shift))
    )
    assert pr.twin_error(1j * moved, two_lumps(r), dim=(0, 1, 2), subpixel=True) < 0.01
