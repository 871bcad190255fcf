"""Learn the constants of five steps, and beat the tuned ones at that depth."""

import torch
from common import SIZE, photograph_patches, set_up, train

import torchpr as pr
from torchpr.monitor.pictures import magnitude_picture, tile

quick, writer = set_up("learned_steps", __doc__)
draw, held_out = photograph_patches()


def objects(patches: torch.Tensor) -> torch.Tensor:
    """Complex objects, each with one patch as its magnitude and the next as its phase."""
    return torch.polar(0.2 + patches, 3 * patches.roll(1, 0))


op = pr.CodedDiffraction.random((SIZE, SIZE), num_masks=6)
layer = pr.AlternatingGradient(op, steps=5, learn=True)  # untrained, this is the tuned solver


def batch_loss() -> torch.Tensor:
    x = objects(draw(16))
    return pr.relative_error(layer(op(x)), x).log().mean()


def score(iteration: int) -> float:
    x = objects(held_out)
    x_hat = layer(op(x))
    miss = pr.align(x_hat, x) - x
    writer.add_image("held_out/error", tile(magnitude_picture(miss, peak=0.1)), iteration)
    for name, values in layer.named_parameters():
        for index, value in enumerate(values, start=1):
            writer.add_scalar(f"{name}/step_{index}", value, iteration)
    return pr.relative_error(x_hat, x).mean().item()


optimizer = torch.optim.Adam(layer.parameters(), lr=0.03)
before, after = train(optimizer, batch_loss, score, 20 if quick else 300, writer)
print(f"Held-out relative error after 5 steps: before {before:.4f}, after {after:.4f}")
