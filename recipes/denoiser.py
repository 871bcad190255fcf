"""Train the denoiser of `pr.priors.Learned`, on procedural pictures and on photographs.

    python recipes/denoiser.py --out runs/denoiser

That makes denoiser-1.npz. `--start-from` goes on from trained weights, in a network of the same
size or a larger one, and `photographs.py` collects pictures for `--photographs`.

All that is random follows from the step, so a run repeats, and goes on from its checkpoint if the
command is given again.
"""

import argparse
import copy
import functools
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr import phantoms
from torchpr.functional import abs2
from torchpr.io.atomic import atomic_path
from torchpr.io.images import read_image
from torchpr.networks.designs import randomize
from torchpr.phantoms.objects import compose
from torchpr.priors.learned import STORED_AS, Learned
from torchpr.priors.network import DenoisingNetwork
from torchpr.priors.unet import Conv
from torchpr.running.seeds import generator_for
from torchpr.weights.archive import read_archive, write_archive

CROP, SIDE, PICTURES = 48, 96, 3000
HALF_BATCH = 4  # real crops, and as many complex ones
FAINTEST = 0.012  # σ, over the picture's root mean square
WARMUP = 50
ZOOMS = (1, 0.7, 0.5, 0.35, 0.25)
LOSS_FLOOR = 0.06  # of σ²: keeps flat crops, whose error is tiny, from drowning out the rest


class Plan(NamedTuple):
    """What can be chosen on the command line."""

    steps: int = 24000
    widths: Sequence[int] = (24, 48, 64, 96)
    blocks: Sequence[int] = (1, 1, 1, 1)
    rate: float = 2e-3
    decay: float = 0.5  # the rate falls to 0 over this last share of the steps
    share: float = 0.75  # of the crops come from photographs, if there are any
    strongest: float = 1.3  # σ, over the picture's root mean square
    average: int = 1  # weights.npz is a running mean over about this many steps
    bits: int = 32  # 16 convolves in bfloat16, which is quicker only if the CPU has it
    seed: int = 0  # a run that goes on from another needs a new one, or it sees the same examples


@functools.cache
def drawn(number: int) -> Tensor:
    return phantoms.picture((SIDE, SIDE), generator_for("training picture", number))


def crop(photographs: list[Tensor], share: float, generator: torch.Generator) -> Tensor:
    """A grey piece of a picture, flipped and turned."""
    source, which, row, column, *coins = torch.rand(7, generator=generator).tolist()
    if photographs and source < share:
        image = photographs[int(which * len(photographs))]
    else:
        image = drawn(int(which * PICTURES))
    sides = image.shape[-2:]
    top, left = (int(t * (n - CROP + 1)) for t, n in zip((row, column), sides, strict=True))
    image = image[..., top : top + CROP, left : left + CROP]
    image = image if image.ndim == 2 else developed(image, generator)
    image = image.flip([axis for axis in (0, 1) if coins[axis] < 0.5])
    return image.T if coins[2] < 0.5 else image


def developed(rgb: Tensor, generator: torch.Generator) -> Tensor:
    """One of the many grey pictures in a colour one, so that a few photographs go a long way."""
    gamma, inverted, chroma = torch.rand(3, generator=generator).tolist()
    mix = torch.rand(3, 1, 1, generator=generator) ** 2 + 1e-3
    mix, rgb = mix / mix.sum(), rgb ** (2 ** (1.2 * gamma - 0.6))
    if chroma < 0.08:  # a difference of colours, as the denoiser sees with rgb=True
        mix = mix - mix.mean()
        return (0.5 + 0.5 * (mix / mix.norm() * rgb).sum(0)).clamp(0, 1)
    grey = (mix * rgb).sum(0)
    return 1 - grey if inverted < 0.15 else grey


def examples(
    step: int, real: bool, photographs: list[Tensor], plan: Plan
) -> tuple[Tensor, Tensor, Tensor]:
    """Clean crops, noisy ones and their σ, scaled and turned as parts of a larger picture are."""
    generator = generator_for("examples", step + plan.seed * 10**9, real)

    def rand() -> Tensor:
        return torch.rand(HALF_BATCH, 1, 1, generator=generator)

    def one() -> Tensor:
        first = crop(photographs, plan.share, generator)
        return (
            first if real else compose(first, crop(photographs, plan.share, generator), generator)
        )

    x = torch.stack([one() for _ in range(HALF_BATCH)])
    x = x / (abs2(x).mean((1, 2), keepdim=True) + 0.01).sqrt()
    if not real:
        turn = 2 * math.pi * (rand() - 0.5) * rand() - x.mean((1, 2), keepdim=True).angle()
        x = x * torch.exp(1j * turn)
    # Each batch spans the range of σ, and favours its middle.
    place = 2 * (torch.arange(HALF_BATCH).view(-1, 1, 1) + rand()) / HALF_BATCH - 1
    sigma = FAINTEST * (plan.strongest / FAINTEST) ** (0.5 + 0.3 * place + 0.2 * place**3)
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
        super().__init__(parameters, {"lr": 0.0})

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
    """Each picture of the folder in colour, at every zoom that leaves room for two crops a side."""
    pictures = [read_image(path) for path in sorted(folder.iterdir())] if folder else []
    resize = functools.partial(torch.nn.functional.interpolate, mode="bicubic", antialias=True)
    return [
        resize(x[None], scale_factor=zoom)[0].clamp(0, 1).expand(3, -1, -1)
        for x in pictures
        for zoom in ZOOMS
        if zoom * min(x.shape[1:]) >= (CROP if zoom == 1 else 2 * CROP)
    ]


@torch.no_grad()
def inherit(network: DenoisingNetwork, trained: DenoisingNetwork) -> None:
    """Make a network compute what a trained one does, which may be narrower and shallower.

    New channels and blocks keep their random weights, but nothing that is trained reads them yet.
    """
    known = dict(trained.named_modules())
    for name, conv in network.named_modules():
        if isinstance(conv, Conv) and name in known:
            old, outs = known[name], len(known[name].bias)
            kernel = conv.weight.unflatten(1, (conv.size**2, -1))
            kernel[:outs] = 0
            kernel[:outs, :, : old.weight.shape[1] // old.size**2] = old.weight.unflatten(
                1, (old.size**2, -1)
            )
            conv.bias[:outs] = old.bias
        elif name.endswith(".second"):
            conv.weight.zero_()


def train(out: Path, plan: Plan, photographs: list[Tensor], start: Path | None = None) -> None:
    model = {"design": "denoiser", "widths": list(plan.widths), "stages": [list(plan.blocks)]}
    network, steps = DenoisingNetwork(plan.widths, plan.blocks), plan.steps
    randomize(network, generator_for("denoiser"))
    if start is not None:
        inherit(network, Learned(weights=start).network)
    averages = dict(copy.deepcopy(network).requires_grad_(False).named_parameters(STORED_AS))
    weights = dict(network.named_parameters(STORED_AS))
    hidden = {name: p for name, p in weights.items() if p.ndim == 2 and min(p.shape) > 16}
    rest = [p for name, p in weights.items() if name not in hidden]
    optimizers = Muon(list(hidden.values())), torch.optim.Adam(rest, betas=(0.9, 0.99))
    checkpoint, first = out / "checkpoint.npz", 0
    if checkpoint.exists():
        archive = read_archive(checkpoint)
        archive.load("weights", weights)
        archive.load("averages" if archive.group("averages") else "weights", averages)
        first = archive.header["step"]
        for path, value in archive.group("optimizer").items():
            name, key = path.split("/")
            optimizers[name not in hidden].state[weights[name]][key] = value

    def save(step: int) -> None:
        header = {"model": model, "step": step, "plan": plan._asdict()}
        state = {
            f"{name}/{key}": value
            for name, p in weights.items()
            for key, value in optimizers[name not in hidden].state[p].items()
        }
        with atomic_path(checkpoint) as partial:
            groups = {"weights": weights, "averages": averages, "optimizer": state}
            write_archive(partial, header, groups)
        with atomic_path(out / "weights.npz") as partial:
            halved = {name: p.half() if p.ndim == 2 else p for name, p in averages.items()}
            write_archive(partial, header, {"weights": halved})

    out.mkdir(parents=True, exist_ok=True)
    losses = []
    for step in range(first, steps):
        batches = [examples(step, real, photographs, plan) for real in (True, False)]
        with torch.autocast("cpu", torch.bfloat16, enabled=plan.bits == 16):
            loss = sum(loss_of(network, *batch) for batch in batches)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 2.0, error_if_nonfinite=True)
        for optimizer in optimizers:
            share = min((step + 1) / WARMUP, 1, (steps - step) / (plan.decay * steps))
            optimizer.param_groups[0]["lr"] = plan.rate * share
            optimizer.step()
            optimizer.zero_grad()
        for name, mean in averages.items():
            mean.lerp_(weights[name].detach(), 1 / min(plan.average, 1 + step / 4))
        losses.append(loss.item())
        if (step + 1) % 200 == 0 or step + 1 == steps:
            save(step + 1)
            mean, losses = sum(losses) / len(losses), []
            print(f"step {step + 1}: loss {mean:.3f}, {time.process_time():.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--photographs", type=Path, help="a folder to train on as well")
    parser.add_argument("--start-from", type=Path, help="the weights of a denoiser")
    for name, default in Plan._field_defaults.items():
        kind = (
            {"type": int, "nargs": "+"} if isinstance(default, tuple) else {"type": type(default)}
        )
        parser.add_argument(f"--{name}", default=default, **kind)
    args = parser.parse_args()
    plan = Plan(*(getattr(args, name) for name in Plan._fields))
    train(args.out, plan, read_photographs(args.photographs), args.start_from)
