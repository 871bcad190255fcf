"""Shrink-wrap finds an unknown support, and says when it has not."""

import pytest
import torch
from scipy import ndimage
from torch.testing import assert_close

import torchpr as pr

FLAT = {"dim": (-2, -1)}


def blob(size=24, fine=1):
    """A bent, strained shape without symmetry, sampled `fine` times in each pixel."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size * fine)] * 2, indexing="ij")
    shape = ((x / 0.65) ** 2 + (y / 0.45) ** 2 < 1) | ((x - 0.3) ** 2 + (y - 0.45) ** 2 < 0.07)
    return shape * (1 + 0.3 * x) * torch.exp(1j * (2 * x * y + y**2))


def box(size=24, **options):
    return pr.OversampledFourier(torch.ones(size, size), **options)


def gaussian(*widths):
    rows, columns = (torch.exp(-0.5 * (torch.arange(-3, 4) / width) ** 2) for width in widths)
    return rows[:, None] * columns / (rows.sum() * columns.sum())


@pytest.mark.parametrize("centered", [False, True])
def test_finds_an_object_and_its_support(centered):
    op, x = box(centered=centered), blob()
    result = pr.Shrinkwrap(op).solve(op(x))
    assert pr.twin_error(result.x, x, **FLAT) < 0.01
    assert result.status == "converged" and result.disagreement < 0.05
    assert result.support.sum() < 2 * x.count_nonzero()
    assert result.starts.shape == (4, 24, 24)
    assert pr.relative_error(result.starts, result.x, **FLAT).max() < 0.05


@pytest.mark.parametrize("centered", [False, True])
def test_a_pattern_with_the_other_centre_gets_a_warning(centered):
    b = box(centered=not centered)(blob())
    with pytest.warns(UserWarning, match=f"Set centered to {not centered}"):
        pr.Shrinkwrap(box(centered=centered), 10, starts=1).solve(b, max_steps=1)


def test_finds_a_noisy_object_that_does_not_lie_on_the_grid():
    spectrum = torch.fft.fftshift(torch.fft.fft2(blob(32, 4), (256, 256)))[96:160, 96:160]
    spectrum = spectrum * 1e3 / spectrum.norm()
    truth = torch.fft.ifft2(torch.fft.ifftshift(spectrum), norm="ortho")[:32, :32]
    b = torch.poisson(spectrum.abs() ** 2, torch.Generator().manual_seed(0))
    result = pr.Shrinkwrap(box(32, centered=True)).solve(b)
    assert pr.twin_error(result.x, truth, subpixel=True, **FLAT) < 0.15


def test_finds_a_real_volume_around_bad_pixels():
    z, y, x = torch.meshgrid(*[torch.arange(12.0)] * 3, indexing="ij")
    signal = (z > 2) & (y > 2) & (x > 2) & (x + y + 1.3 * z < 19) & (x < 9) & (y < 9)
    op = pr.OversampledFourier(torch.ones(12, 12, 12))
    valid = torch.rand(24, 24, 24, generator=torch.Generator().manual_seed(0)) > 0.05
    b = torch.where(valid, op(signal.float()), torch.nan)
    result = pr.Shrinkwrap(op, 100, starts=4, real=True).solve(b, valid=valid)
    assert not result.x.is_complex()
    assert pr.twin_error(result.x, signal.float(), dim=(0, 1, 2)) < 0.02


def test_learns_the_blur_of_a_partly_coherent_beam():
    x, true = blob(), gaussian(0.7, 0.5)
    b = torch.from_numpy(ndimage.convolve(box()(x).numpy(), true.numpy(), mode="wrap"))
    blur = pr.parts.Blur(gaussian(0.35, 0.35), learn=True)
    result = pr.Shrinkwrap(pr.Chain((24, 24), box(), detector=blur)).solve(b)
    coherent = pr.Shrinkwrap(box()).solve(b)
    assert (blur.weights() - true).norm() < 0.2 * true.norm()
    errors = [pr.twin_error(each.x, x, subpixel=True, **FLAT) for each in (result, coherent)]
    assert errors[0] < min(0.2, 0.6 * errors[1])


def test_items_keep_to_themselves_in_any_units():
    op, stream = box(), torch.get_rng_state()
    b, solver = op(blob()), pr.Shrinkwrap(op, 100, starts=4)
    alone, together = solver.solve(b), solver.solve(torch.stack([b, 0 * b, 1e24 * b.T]))
    assert_close(together.x[0], alone.x, atol=1e-3, rtol=0)
    assert not together.x[1].any() and together.status == ["converged"] * 3
    assert pr.twin_error(together.x[2] / 1e12, blob().T, **FLAT) < 0.01
    assert together.starts.shape == (2, 3, 24, 24)
    assert torch.equal(torch.get_rng_state(), stream)


def test_starts_that_disagree_are_a_stall():
    b = torch.rand(32, 32, generator=torch.Generator().manual_seed(0)) ** 4
    with pytest.warns(UserWarning, match="fills its outer bound"):
        result = pr.Shrinkwrap(box(16), 20, starts=4).solve(b)
    assert result.disagreement > 0.3 and result.status == "stalled" and not result.converged


def test_a_given_start_is_the_only_one():
    op, x = box(), blob()
    result = pr.Shrinkwrap(None).solve(op(x), x, op=op)
    assert len(result.starts) == 1 and result.disagreement.isnan()
    assert pr.twin_error(result.x, x, **FLAT) < 0.01


def test_is_a_layer():
    op = box(8, dtype=torch.float64)
    b = op(blob(8).cdouble()).add(0.01).requires_grad_()
    layer, direction = pr.Shrinkwrap(op, 16), torch.rand_like(b) * b.detach()
    (slope,) = torch.autograd.grad(layer(b).abs().square().sum(), b)
    ends = [layer(b + h * direction).abs().square().sum() for h in (1e-7, -1e-7)]
    assert_close((slope * direction).sum(), (ends[0] - ends[1]) / 2e-7, rtol=1e-4, atol=0)


@pytest.mark.device
def test_runs_on_another_device(device):
    op = box(blur=pr.parts.Blur(gaussian(0.4, 0.4), learn=True)).to(device)
    result = pr.Shrinkwrap(op, 60, starts=2).solve(op(blob().to(device)).detach())
    assert result.x.device == result.starts.device == op.support().device
    assert pr.phase_retrieval_transfer(result.starts).resolution >= 1


def test_refuses_what_it_cannot_solve():
    with pytest.raises(TypeError, match="needs an OversampledFourier"):
        pr.Shrinkwrap(pr.CodedDiffraction.random((8, 8)))
    with pytest.raises(ValueError, match="only detector"):
        pr.Shrinkwrap(pr.Chain((24, 24), box(), detector=pr.parts.Bin(2)))
    with pytest.raises(ValueError, match="share of the peak"):
        pr.Shrinkwrap(box(), threshold=10)
    with pytest.raises(ValueError, match="one pattern"):
        op = box(blur=pr.parts.Blur(gaussian(1, 1), learn=True))
        pr.Shrinkwrap(op).solve(torch.ones(2, 48, 48))
