import pytest
import torch

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image
from torchpr.networks import sampling
from torchpr.networks.coarse_phase import harmonic_draw
from torchpr.networks.shipped import WEIGHTS
from torchpr.networks.universal import Universal

FACE = read_image(SAMPLE, grey=True)[0, 44:76, 96:128]
SMALL = FACE[:12, :10]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def masks(x, count=4, **options):
    return pr.CodedDiffraction.random(x.shape[-2:], count, kind="phase", **options)


class Gaussian(torch.nn.Module):
    """The exact denoiser of pictures with a mean of ½ and correlated pixels."""

    def __init__(self, side):
        super().__init__()
        places = torch.cartesian_prod(*[torch.arange(float(side))] * 2)
        self.covariance = 0.06**2 * (-torch.cdist(places, places) / 2).exp()
        self.variances, self.modes = torch.linalg.eigh(self.covariance)

    def posterior(self, x, sigma):
        gain = self.variances / (self.variances + sigma.flatten(1)[:, :1] ** 2)
        clean = ((x - 0.5).flatten(1) @ self.modes * gain) @ self.modes.T
        return 0.5 + clean.view_as(x), gain.mean(1).view(-1, 1, 1)

    def forward(self, x, sigma):
        return self.posterior(x, sigma)[0]


def exact_posterior(op, counts, photons, prior):
    """The mean and variance under Poisson noise, by importance sampling around the peak."""
    shape, precision = op.signal_shape, prior.covariance.double().inverse()
    matrix = op.field(torch.eye(shape.numel()).view(-1, *shape)).flatten(1).to(torch.complex128)

    def energy(x):
        rate = photons * ((x + 0j) @ matrix).abs().square()
        nll = (rate - counts.flatten() * rate.log()).sum(-1)
        return nll + ((x - 0.5) @ precision * (x - 0.5)).sum(-1) / 2

    peak = torch.full((shape.numel(),), 0.5, dtype=torch.float64)
    for _ in range(5):
        copies = peak.repeat(len(peak), 1).requires_grad_()
        (slopes,) = torch.autograd.grad(energy(copies).sum(), copies, create_graph=True)
        (hessian,) = torch.autograd.grad(slopes.trace(), copies)
        peak = peak - torch.linalg.solve(hessian, slopes[0].detach())
    proposal = torch.distributions.MultivariateNormal(peak, precision_matrix=hessian)
    x = proposal.sample((20000,))
    weights = (-energy(x) - proposal.log_prob(x)).softmax(0)
    assert 1 / weights.square().sum() > 500  # effective draws
    mean = weights @ x
    return mean.float().view(shape), (weights @ (x - mean).square()).float().view(shape)


def test_mean_and_variance_are_those_of_the_exact_posterior():
    prior, photons = Gaussian(12), 60  # few enough for the prior to matter
    x = 0.5 + (prior.modes @ (prior.variances.sqrt() * torch.randn(144))).view(12, 12)
    op = masks(x, 6)
    counts = torch.poisson(photons * op(x))
    mean, variance = exact_posterior(op, counts, photons, prior)
    samples = pr.pretrained(op, denoiser=prior).sample(counts / photons, 200)
    miss = ((samples.mean(0) - mean).square() / variance).mean().sqrt()
    ratio = samples.var(0) / variance
    assert miss < 0.2  # in standard deviations; chance alone gives 0.07
    assert 0.88 < ratio.mean() < 1.12
    assert ratio.min() > 0.6 and ratio.max() < 1.5


@pytest.mark.parametrize("real", [True, False])
def test_the_spread_is_as_large_as_the_error(real):
    x = FACE if real else torch.polar(0.5 + FACE / 2, FACE.T)
    op = masks(x)
    net, b = pr.pretrained(op, real=real), pr.noise.Poisson(100)(op(x))
    samples = net.sample(b, 6)
    assert samples.shape == (6, 32, 32) and samples.dtype == x.dtype and not samples.requires_grad
    mean, variance = samples.mean(0), samples.var(0, correction=0)  # each pair has the true mean
    error = (mean - pr.align(x, mean, dim=(0, 1))).abs().square()
    assert 0.65 < variance.mean() / error.mean() < 1.4
    unsure = variance > variance.median()
    assert error[unsure].mean() > 1.1 * error[~unsure].mean()
    with torch.no_grad():  # no alignment: the samples have the estimate's phase
        assert (mean - net(b)).abs().square().mean() < variance.mean() / 2


def test_the_coarse_phase_of_a_hologram_is_uncertain():
    op = pr.Propagation((24, 24), distance=[20e-6, 50e-6], wavelength=532e-9, pixel=2e-6)
    x = torch.polar(0.7 + 0.3 * FACE[:24, :24], 0.5 * FACE[:24, :24].T)
    samples = pr.pretrained(op, real=False).sample(pr.noise.Poisson(300)(op(x)), 4)
    coarse = torch.nn.functional.avg_pool2d(torch.stack([samples.abs(), samples.angle()]), 8)
    magnitude, phase = coarse.std(1).mean((1, 2))
    assert phase > 5 * magnitude


@pytest.mark.parametrize("ramp", [0, 1])
def test_a_strong_phase_is_doubted_only_if_the_edges_of_its_holograms_do_not_fit(ramp):
    op = pr.Propagation((48, 48), distance=[20e-6, 50e-6], wavelength=532e-9, pixel=2e-6)
    axis = torch.linspace(-1, 1, 48)
    x = torch.exp(5j * (-4 * (axis[:, None] ** 2 + axis**2)).exp())
    b = pr.noise.Poisson(1000)(op(x)).expand(200, -1, -1, -1)
    problem, found = pr.pretrained(op, real=False).prepare(b, x * torch.exp(1j * ramp * axis))
    spread = harmonic_draw(problem, found, torch.randn_like).std(0)
    assert 1 < spread[24, 0] < 2 if ramp else not spread.any()


def test_samples_are_pairs_about_the_mean_and_the_pairs_are_independent():
    op = masks(SMALL, 6)
    samples = pr.pretrained(op).sample(pr.noise.Poisson(1000)(op(SMALL)), 24)
    correlation = (samples - samples.mean(0)).flatten(1).corrcoef().diagonal(1)
    assert correlation[::2].mean() < -0.7 and correlation[1::2].mean().abs() < 0.15


def test_pixels_without_light_are_uncertain():
    x, lit = FACE[:20, :20], torch.ones(20, 20)
    lit[6:14, 6:14] = 0
    op = pr.CodedDiffraction(masks(x).masks() * lit)
    spread = pr.pretrained(op).sample(pr.noise.Poisson(1000)(op(x)), 4).std(0)
    assert spread[8:12, 8:12].mean() > 3 * spread[lit > 0].mean()


def test_a_generator_repeats_the_draws_and_spares_the_global_stream(capsys):
    op = masks(SMALL)
    net, b = pr.pretrained(op), pr.noise.Poisson(100)(op(SMALL))
    stream = torch.get_rng_state()
    first = net.sample(b, 2, generator=seeded())
    assert not capsys.readouterr().err and not torch.equal(*first)
    free = pr.pretrained(None).sample(b, 2, op=op, generator=seeded(), progress=True)
    assert torch.equal(first, free) and torch.equal(stream, torch.get_rng_state())
    assert "100%" in capsys.readouterr().err


def test_items_keep_their_own_operator_units_and_pixels(monkeypatch):
    monkeypatch.setattr(sampling, "_AT_ONCE", 2 * 3 * 6 * SMALL.numel())  # groups of 2 and 1
    op = pr.CodedDiffraction(torch.stack([masks(SMALL, 6).masks() for _ in range(3)]), ndim=2)
    x = torch.stack([1e-6 * SMALL, 1e4 * SMALL.flip(0), 0 * SMALL]) + 0j
    b = op(x) * (1 + 0.02 * torch.randn(3, 6, 12, 10))
    valid = torch.rand(b.shape) > 0.05
    samples = pr.pretrained(op, real=False).sample(b.where(valid, torch.nan), 3, valid=valid)
    assert samples.shape == (3, 3, 12, 10) and not samples[:, 2].any()
    assert pr.relative_error(samples[:, :2], x[:2].expand(3, -1, -1, -1), dim=(-2, -1)).max() < 0.05


def test_a_likelihood_for_outliers_and_a_detector():
    x = FACE[:16, :16]
    parts = pr.parts.Multiply(masks(x, 24).masks()), pr.parts.Fourier()
    op = pr.Chain((16, 16), *parts, detector=pr.parts.Bin(2))
    b = pr.noise.Poisson(300)(op(x)) + 50 * (torch.rand(24, 8, 8) < 0.01)
    samples = pr.pretrained(op, noise="robust").sample(b, 2)
    assert pr.psnr(samples, x.expand(2, -1, -1), dim=(1, 2)).min() > 25


def test_bad_requests_name_their_cause():
    op = masks(SMALL)
    net, b = pr.pretrained(op), op(SMALL)
    assert isinstance(net.sampler(None), Universal)
    with pytest.raises(ValueError, match="n must"):
        net.sample(b, 0)
    with pytest.raises(TypeError, match="manual_seed"):
        net.sample(b, 2, generator=7)
    with pytest.raises((MemoryError, ValueError), match="Draw fewer"):
        net.sample(b, 10**12)
    with pytest.raises(ValueError, match="needs a denoiser"):
        pr.pretrained(op, weights=WEIGHTS).sample(b, 2)


def test_an_item_without_a_valid_pixel_is_refused():
    op = masks(SMALL)
    b, valid = op(SMALL).expand(2, -1, -1, -1), torch.tensor([True, False]).view(2, 1, 1, 1)
    with pytest.raises(ValueError, match="no valid pixel"):
        pr.pretrained(op).sample(b, 2, valid=valid)
