"""Train an unrolled network through a thick sample: cells at three depths, under nine LEDs.

Frames hardly tell at which depth coarse structure lies. A CNN that sees all the slices learns it.
"""

import torch
from common import set_up, show, train
from torch import Tensor, nn

import torchpr as pr

SIZE, DEPTHS, PHASE = 24, [-6e-6, 0.0, 6e-6], 0.8


def cells(count: int) -> Tensor:
    """Phases of (count, slices, rows, columns), with two round cells in each slice."""
    centres = 3 + (SIZE - 6) * torch.rand(2, 2, count, len(DEPTHS), 1, 1)
    radii = 2 + 2 * torch.rand(2, count, len(DEPTHS), 1, 1)
    rows, columns = torch.arange(SIZE)[:, None] - centres[0], torch.arange(SIZE) - centres[1]
    return PHASE * (1 - (rows**2 + columns**2) / radii**2).clamp_min(0).sqrt().sum(0)


def phases(x: Tensor) -> Tensor:
    """Each slice's phase about its mean, which no frame fixes."""
    return (x * x.mean((-2, -1), keepdim=True).conj()).angle()


class AcrossDepth(nn.Module):
    """A CNN whose channels are the slices, so that it can move a cell from one to another."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.cnn = nn.Sequential(
            nn.Conv2d(len(DEPTHS), width, 5, padding=2),
            nn.GELU(),
            nn.Conv2d(width, len(DEPTHS), 3, padding=1),
        )
        nn.init.zeros_(self.cnn[-1].weight), nn.init.zeros_(self.cnn[-1].bias)

    def forward(self, x: Tensor) -> Tensor:
        return x * torch.exp(1j * self.cnn(phases(x)))


quick, writer = set_up("thick_sample", __doc__)
leds = pr.FourierPtychography.led_grid((3, 3), pitch=14e-3)
optics = {"height": 0.08, "wavelength": 500e-9, "pixel": 0.4e-6, "na": 0.25}
op = pr.FourierPtychography((SIZE, SIZE), leds, depths=DEPTHS, medium_index=1.33, **optics)
camera = pr.noise.Poisson(photons=1000)
layer = pr.AlternatingGradient(op, steps=6, learn=True, prior=AcrossDepth())
held_out = torch.exp(1j * cells(16))


def error(solve, x: Tensor) -> Tensor:
    """The relative error of the slices' phases."""
    return (phases(solve(camera(op(x)))) - phases(x)).norm() / phases(x).norm()


def classical(b: Tensor) -> Tensor:
    return pr.AlternatingGradient(op, steps=60)(b)


before, after = train(
    torch.optim.Adam(layer.parameters(), lr=1e-2),
    lambda: error(layer, torch.exp(1j * cells(4))),
    lambda iteration: error(layer, held_out).item(),
    12 if quick else 150,
    writer,
)
print(f"Held-out error of 6 steps: before {before:.3f}, after {after:.3f}")
with torch.no_grad():
    print(f"60 steps with no network: {error(classical, held_out):.3f}")
    b = camera(op(held_out[:1]))
    stacks = {"Truth": held_out, "60 plain steps": classical(b), "6 trained steps": layer(b)}
    columns = {title: phases(x[0]).flatten(0, 1).T / PHASE + 0.2 for title, x in stacks.items()}
show(writer, "thick_sample", columns)
