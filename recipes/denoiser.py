"""Train the denoiser of `pr.priors.Learned`, on procedural pictures.

    python recipes/denoiser.py --out runs/denoiser

All that is random follows from the step, so a run repeats, and goes on from its checkpoint if the
command is given again.
"""

import argparse
import functools
import math
import time
from pathlib import Path

import torch
from torch import Tensor

from torchpr import phantoms
from torchpr.functional import abs2
from torchpr.io.atomic import atomic_path
from torchpr.io.images import read_image
from torchpr.networks.designs import randomize
from torchpr.phantoms.objects import compose
from torchpr.priors.learned import STORED_AS
from torchpr.priors.network import DenoisingNetwork
from torchpr.running.seeds import generator_for
from torchpr.weights.archive import read_archive, write_archive

MODEL = {"design": "denoiser", "widths": [24, 48, 64, 96], "stages": [[1, 1, 1, 1]]}
CROP, SIDE, PICTURES = 48, 96, 3000
HALF_BATCH = 4  # real crops, and as many complex ones
SIGMAS = (0.012, 1.3)  # over the picture's root mean square
RATE, WARMUP, DECAY = 2e-3, 50, 0.5  # the rate falls to 0 over this last share of the steps
LOSS_FLOOR = 0.06  # of σ²: keeps flat crops, whose error is tiny, from drowning out the rest


@functools.cache
def drawn(number: int) -> Tensor:
    return phantoms.picture((SIDE, SIDE), generator_for("training picture", number))


def crop(photographs: list[Tensor], generator: torch.Generator) -> Tensor:
    """A piece of a picture, flipped and turned. Three in four are of photographs, if given."""
    source, which, row, column, *coins = torch.rand(7, generator=generator).tolist()
    if photographs and source < 0.75:
        image = photographs[int(which * len(photographs))]
    else:
        image = drawn(int(which * PICTURES))
    top, left = (int(t * (n - CROP + 1)) for t, n in zip((row, column), image.shape, strict=True))
    image = image[top : top + CROP, left : left + CROP]
    image = image.flip([axis for axis in (0, 1) if coins[axis] < 0.5])
    return image.T if coins[2] < 0.5 else image


def examples(step: int, real: bool, photographs: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Clean crops, noisy ones and their σ, scaled and turned as parts of a larger picture are."""
    generator = generator_for("examples", step, real)

    def rand() -> Tensor:
        return torch.rand(HALF_BATCH, 1, 1, generator=generator)

    def one() -> Tensor:
        if real:
            return crop(photographs, generator)
        return compose(crop([], generator), crop([], generator), generator)

    x = torch.stack([one() for _ in range(HALF_BATCH)])
    x = x / (abs2(x).mean((1, 2), keepdim=True) + 0.01).sqrt()
    if not real:
        turn = 2 * math.pi * (rand() - 0.5) * rand() - x.mean((1, 2), keepdim=True).angle()
        x = x * torch.exp(1j * turn)
    # Each batch spans the range of σ, and favours its middle.
    place = 2 * (torch.arange(HALF_BATCH).view(-1, 1, 1) + rand()) / HALF_BATCH - 1
    sigma = SIGMAS[0] * (SIGMAS[1] / SIGMAS[0]) ** (0.5 + 0.3 * place + 0.2 * place**3)
    uneven = torch.randn(HALF_BATCH, 1, 4, 4, generator=generator)
    uneven = torch.nn.functional.interpolate(uneven, (CROP, CROP), mode="bicubic")[:, 0]
    sigma = sigma * (0.5 * uneven * (rand() < 0.2)).exp()
    gain = 2 ** (1.2 * rand() - 0.6) / (1 + sigma.square().mean((1, 2), keepdim=True)).sqrt()
    x, sigma = gain * x, gain * sigma
    return x, x + sigma * torch.randn(x.shape, dtype=x.dtype, generator=generator), sigma


def loss_of(network: DenoisingNetwork, x: Tensor, noisy: Tensor, sigma: Tensor) -> Tensor:
    clean, share = network(noisy, sigma)
    error = abs2((clean - x) / sigma)
    forecast = share - error.detach() * share.log()  # least where the share is the mean error
    return (error.mean((1, 2)) + LOSS_FLOOR).log().mean() + 0.2 * forecast.mean()


class Muon(torch.optim.Optimizer):
    """Muon in float32. PyTorch's works in bfloat16, which most CPUs have to emulate."""

    def __init__(self, parameters: list[Tensor]) -> None:
        super().__init__(parameters, {"lr": RATE})

    @torch.no_grad()
    def step(self) -> None:
        rate = self.param_groups[0]["lr"]
        for p in self.param_groups[0]["params"]:
            momentum = self.state[p].setdefault("momentum", torch.zeros_like(p)).lerp_(p.grad, 0.1)
            tall = p.shape[0] > p.shape[1]
            update = p.grad.lerp(momentum, 0.9)
            update = (update.T if tall else update) / (update.norm() + 1e-12)
            for _ in range(5):  # Newton–Schulz steps take every singular value to about 1
                gram = update @ update.T
                update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
            p.mul_(1 - 0.05 * rate)
            p.sub_(update.T if tall else update, alpha=0.2 * rate * max(p.shape) ** 0.5)


def read_photographs(folder: Path | None) -> list[Tensor]:
    """Each picture of the folder at three sizes."""
    pictures = [read_image(path, grey=True) for path in sorted(folder.iterdir())] if folder else []
    resize = functools.partial(torch.nn.functional.interpolate, mode="bicubic", antialias=True)
    return [resize(x[None], scale_factor=zoom)[0, 0] for x in pictures for zoom in (1, 0.7, 0.5)]


def train(out: Path, steps: int, photographs: list[Tensor]) -> None:
    network = DenoisingNetwork(MODEL["widths"], MODEL["stages"][0])
    randomize(network, generator_for("denoiser"))
    weights = dict(network.named_parameters(STORED_AS))
    hidden = {name: p for name, p in weights.items() if p.ndim == 2 and min(p.shape) > 16}
    rest = [p for name, p in weights.items() if name not in hidden]
    optimizers = Muon(list(hidden.values())), torch.optim.Adam(rest, betas=(0.9, 0.99))
    checkpoint, first = out / "checkpoint.npz", 0
    if checkpoint.exists():
        archive = read_archive(checkpoint)
        archive.load("weights", weights)
        first = archive.header["step"]
        for path, value in archive.group("optimizer").items():
            name, key = path.split("/")
            optimizers[name not in hidden].state[weights[name]][key] = value

    def save(step: int) -> None:
        header = {"model": MODEL, "step": step}
        state = {
            f"{name}/{key}": value
            for name, p in weights.items()
            for key, value in optimizers[name not in hidden].state[p].items()
        }
        with atomic_path(checkpoint) as partial:
            write_archive(partial, header, {"weights": weights, "optimizer": state})
        with atomic_path(out / "weights.npz") as partial:
            halved = {name: p.half() if p.ndim == 2 else p for name, p in weights.items()}
            write_archive(partial, header, {"weights": halved})

    out.mkdir(parents=True, exist_ok=True)
    losses = []
    for step in range(first, steps):
        loss = sum(loss_of(network, *examples(step, real, photographs)) for real in (True, False))
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 2.0, error_if_nonfinite=True)
        for optimizer in optimizers:
            share = min((step + 1) / WARMUP, 1, (steps - step) / (DECAY * steps))
            optimizer.param_groups[0]["lr"] = RATE * share
            optimizer.step()
            optimizer.zero_grad()
        losses.append(loss.item())
        if (step + 1) % 200 == 0 or step + 1 == steps:
            save(step + 1)
            mean, losses = sum(losses) / len(losses), []
            print(f"step {step + 1}: loss {mean:.3f}, {time.process_time():.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=24000)
    parser.add_argument("--photographs", type=Path, help="a folder to train on as well")
    args = parser.parse_args()
    train(args.out, args.steps, read_photographs(args.photographs))
