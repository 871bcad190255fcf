"""Learn phase masks that beat random ones on a noisy camera, with the same light.

A phase mask absorbs nothing, so the detector gets as many photons after training as before.
"""

import torch
from common import SIZE, photograph_patches, set_up, train
from torch import nn

import torchpr as pr
from torchpr.monitor.pictures import log_picture, phase_picture, tile

PHOTONS = 1000  # through each pixel of the specimen, for each mask
READ_NOISE = 50  # in photons

quick, writer = set_up("learned_masks", __doc__)
draw, patches = photograph_patches()


def specimens(patches: torch.Tensor) -> torch.Tensor:
    """Transparent objects that delay the light by up to one radian."""
    return torch.exp(1j * patches)


held_out = specimens(patches).repeat(4, 1, 1)  # four draws of the noise for each

op = pr.CodedDiffraction.random((SIZE, SIZE), num_masks=4, kind="phase", learn="phase")
camera = nn.Sequential(
    op,
    pr.noise.Poisson(PHOTONS),
    pr.noise.Gaussian(READ_NOISE / PHOTONS),
    pr.AlternatingGradient(op, steps=15, start="flat", noise="gaussian"),
)


def batch_loss() -> torch.Tensor:
    x = specimens(draw(16))
    return -pr.psnr(camera(x), x).mean()


def score(iteration: int) -> float:
    x_hat = pr.align(camera(held_out), held_out)
    writer.add_image("held_out/phase", tile(phase_picture(x_hat[:16])), iteration)
    writer.add_image("optics/masks", tile(phase_picture(op.masks()), columns=2), iteration)
    writer.add_image("optics/patterns", tile(log_picture(op(held_out[0])), columns=2), iteration)
    return pr.psnr(x_hat, held_out).mean().item()


def light() -> float:
    return PHOTONS * op(held_out).mean().item()


budget = light()
optimizer = torch.optim.Adam(op.parameters(), lr=0.1)
before, after = train(optimizer, batch_loss, score, 15 if quick else 300, writer)
print(f"Photons for each detector pixel: random masks {budget:.2f}, learned masks {light():.2f}")
blank = pr.psnr(torch.ones_like(held_out), held_out).mean()
print(f"For scale, a blank picture scores {blank:.2f} dB")
print(f"Held-out PSNR in dB: before {before:.2f}, after {after:.2f}")
