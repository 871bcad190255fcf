"""Where a hologram's result is unsure: the spread of posterior samples, beside its error."""

import torch
from common import set_up, show

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image

quick, writer = set_up("uncertainty", __doc__)
side, count = (16, 3) if quick else (64, 16)

picture = read_image(SAMPLE, grey=True)[0, 30 : 30 + side, 80 : 80 + side]
x = torch.exp(1j * picture)  # a transparent object
op = pr.Propagation((side, side), distance=[50e-6, 150e-6], wavelength=532e-9, pixel=2e-6)
b = pr.noise.Poisson(photons=100)(op(x))

samples = pr.pretrained(op, real=False).sample(b, count, progress=True)
phases = pr.align(samples, x.expand_as(samples), dim=(1, 2)).angle()
error, spread = (phases.mean(0) - picture).abs(), phases.std(0)

print(f"Phase error: {error.square().mean().sqrt():.3f} rad")
print(f"Spread of the samples: {spread.square().mean().sqrt():.3f} rad")
pictures = {"True phase": picture, "A sample": phases[0], "Mean": phases.mean(0)}
show(writer, "uncertainty", pictures | {"Error × 5": 5 * error, "Spread × 5": 5 * spread})
