"""The noise layers' statistics, and those of their gradients."""

import pytest
import torch
from cases import seeded

import torchpr as pr

LAYERS = {  # the layer, and its variance at b = 4
    "poisson": (lambda **kw: pr.noise.Poisson(25, **kw), 4 / 25),
    "gaussian": (lambda **kw: pr.noise.Gaussian(0.3, **kw), 0.09),
    "prdeep": (lambda **kw: pr.noise.PrDeep(51, **kw), 0.04 * 4),
}


@pytest.mark.parametrize("name", LAYERS)
def test_moments_and_their_gradients(name):
    make, variance = LAYERS[name]
    level = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    b = make()(level.expand(200_000))
    mean, spread = (
        torch.autograd.grad(t, level, retain_graph=True)[0] for t in (b.mean(), b.var())
    )
    assert b.mean().item() == pytest.approx(4, abs=0.005)
    assert b.var().item() == pytest.approx(variance, rel=0.02)
    assert mean == pytest.approx(1, abs=0.005)
    assert spread == pytest.approx(0 if name == "gaussian" else variance / 4, abs=1e-3)


@pytest.mark.parametrize("name", LAYERS)
def test_a_generator_repeats_and_darkness_is_harmless(name):
    b, stream = torch.tensor([0, 1e-30, 2.0], requires_grad=True), torch.get_rng_state()
    first, second = (LAYERS[name][0](generator=seeded())(b) for _ in range(2))
    assert torch.equal(first, second) and torch.equal(torch.get_rng_state(), stream)
    assert torch.autograd.grad(first.sum(), b)[0].isfinite().all()


def test_poisson_gives_whole_counts_and_prdeep_no_negatives():
    counts = pr.noise.Poisson()(torch.full((100,), 2.5, requires_grad=True))
    assert torch.equal(counts, counts.round())
    assert pr.noise.PrDeep(255)(torch.full((100,), 0.01)).min() == 0


def test_bad_use_is_named():
    with pytest.raises(ValueError, match="not negative"):
        pr.noise.Gaussian(-1)
    with pytest.raises(TypeError, match="real"):
        pr.noise.Poisson()(torch.ones(2) * 1j)


def test_a_level_for_each_pixel_moves_with_the_layer():
    layer = pr.noise.Gaussian(torch.tensor([0.0, 1.0]).numpy())
    assert (layer(torch.ones(2)) == 1).tolist() == [True, False]
    assert layer.to("meta")(torch.ones(2, device="meta")).is_meta


@pytest.mark.parametrize("rate", [5e8, 1e10, 1e20])
def test_large_counts_do_not_overflow(rate):
    b = pr.noise.Poisson(rate)(torch.ones(40_000, dtype=torch.float64))
    deviation = (b - 1) * rate**0.5
    assert deviation.mean().abs() < 0.02 and deviation.std().item() == pytest.approx(1, abs=0.02)
