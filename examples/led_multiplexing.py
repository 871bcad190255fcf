"""Learn which LEDs of a microscope to light together, so that 5 frames do the work of 25.

Each frame gets the light of five single LEDs, so both sets of frames put the same dose on the
sample. The patterns are learned end to end with the solver's steps. The single LEDs get learned
steps too.
"""

import torch
from common import photograph_patches, set_up, show, train
from torch import Tensor, nn

import torchpr as pr
from torchpr import parts

quick, writer = set_up("led_multiplexing", __doc__)
draw, held_out = photograph_patches()


class Patterns(nn.Module):
    """How bright each of the 25 LEDs is in each of 5 frames, where one alone has 1."""

    def __init__(self) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.randn(5, 25))

    def forward(self) -> Tensor:
        return 5 * self.logits.softmax(1)


leds = pr.FourierPtychography.led_grid((5, 5), pitch=3.2e-3)
single = pr.FourierPtychography(
    (16, 16), leds, height=0.08, wavelength=532e-9, pixel=1.8e-6, na=0.1
)
patterns = Patterns()
multiplexed = pr.Chain(single.signal_shape, single, detector=parts.Mix(patterns))
camera = pr.noise.Camera(photons=100, read=5.0, background=0.0)  # electrons a pixel, from one LED


def trained(op: pr.Operator, iterations: int) -> tuple[float, Tensor]:
    """The PSNR of the held-out samples after training, and their reconstructions."""
    layer = pr.AlternatingGradient(op, 6, learn=True, noise=camera, real=True)

    def batch_loss() -> Tensor:
        x = draw(8)
        return pr.losses.mse(layer(camera(op(x))), x)

    def score(iteration: int) -> float:
        return pr.psnr(layer(camera(op(held_out))), held_out).mean().item()

    optimizer = torch.optim.Adam(layer.parameters(), lr=0.15)
    return train(optimizer, batch_loss, score, iterations, writer)[1], layer(camera(op(held_out)))


iterations = 45 if quick else 200
alone, from_single = trained(single, iterations)
together, from_patterns = trained(multiplexed, iterations)
with torch.no_grad():
    light = multiplexed(held_out).sum() / single(held_out).sum()
    print(f"25 single LEDs: {alone:.2f} dB. 5 learned frames: {together:.2f} dB")
    print(f"At the same dose, the camera collects {light:.2f} times the light from the 5 frames.")

    def mosaic(patches: Tensor) -> Tensor:
        return patches.view(2, 8, 32, 32)[:, 2:4].permute(0, 2, 1, 3).reshape(64, 64)

    pictures = {f"frame {k + 1}": (p / p.max()).view(5, 5) for k, p in enumerate(patterns())}
    samples = {
        "the sample": held_out,
        "25 single LEDs": from_single,
        "5 learned frames": from_patterns,
    }
    show(writer, "led_multiplexing", pictures | {k: mosaic(t) for k, t in samples.items()})
