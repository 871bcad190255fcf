"""Design a phase-only hologram that shows a picture, in the far field and in the near field.

The modulator sets only the phase, which is too little freedom to fix every pixel of the result. So
`valid` marks the picture, and the light that is left over goes to the free region round it.
"""

import torch
from common import set_up, show

import torchpr as pr
from torchpr import parts
from torchpr.io import read_image
from torchpr.io.images import SAMPLE

quick, writer = set_up("hologram", __doc__)
picture = read_image(SAMPLE, grey=True)[0]
picture = picture[::4, ::4] if quick else picture
margin = len(picture) // 4
target = torch.nn.functional.pad(picture, [margin] * 4)
valid = torch.nn.functional.pad(torch.ones_like(picture), [margin] * 4) > 0

instruments = {
    "far field": pr.Chain(target.shape, parts.Fourier(centered=True)),
    "near field": pr.Chain(target.shape, parts.Propagate(0.05, wavelength=532e-9, pixel=8e-6)),
}
brightness = 0.6 * target.numel() / target.sum()  # the picture gets 60% of the light
layer = pr.AlternatingGradient(None, 30, prior=pr.priors.PhaseOnly())

pictures, scores = {"target": target}, {}
for name, op in instruments.items():
    x = layer(brightness * target, valid=valid, op=op)
    seen = op(x) / brightness
    scores[name] = pr.psnr(seen[valid], target[valid], align=False).item()
    print(f"{name}: {scores[name]:.1f} dB")
    pictures |= {
        f"{name}: the phase": x.angle() / (2 * torch.pi) + 0.5,
        f"{name}: the result": seen,
    }
show(writer, "hologram", pictures)
