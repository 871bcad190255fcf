"""Train a network to guess a wavefront from its images, and let a few steps of the fit finish."""

import torch
from common import set_up, train
from torch import nn

import torchpr as pr
from torchpr.monitor.pictures import magnitude_picture, tile

quick, writer = set_up("wavefront_start", __doc__)
op = pr.PointSpread((24, 24), wavelength=600e-9, na=0.5, pixel=400e-9, defocus=[-4e-6, 0, 4e-6])
fit = pr.ZernikeFit(op, steps=4, order=4)
camera = pr.noise.Poisson(1e5)


def draw(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Aberrations of 0.3 waves RMS in Noll's terms 4 to 15, and their noisy images."""
    truth = nn.functional.pad(0.3 * nn.functional.normalize(torch.randn(count, 12)), (3, 0))
    return truth, camera(op(op.pupil(truth)))


network = nn.Sequential(
    nn.Flatten(),
    nn.LayerNorm(3 * 24 * 24),
    nn.Linear(3 * 24 * 24, 128),
    nn.GELU(),
    nn.Linear(128, 15),
)
nn.init.zeros_(network[-1].weight)  # untrained, it gives a flat start
nn.init.zeros_(network[-1].bias)


def batch_loss() -> torch.Tensor:
    truth, b = draw(32)
    return (network(b.sqrt()) - truth).norm(dim=1).mean()


def score(iteration: int) -> float:
    truth, b = draw(32)
    found = fit.coefficients(b, x0=op.pupil(network(b.sqrt())))
    frames = torch.cat([b[0], op(op.pupil(found[0]))])
    writer.add_image(
        "held_out/measured_and_fitted", tile(magnitude_picture(frames.sqrt())), iteration
    )
    return (found - truth).norm(dim=1).mean().item()


optimizer = torch.optim.Adam(network.parameters(), lr=2e-3)
before, after = train(optimizer, batch_loss, score, 30 if quick else 1000, writer)
print(f"Held-out error in waves RMS after 4 steps: before {before:.4f}, after {after:.4f}")
