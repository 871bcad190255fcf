"""Train the denoiser of `pr.priors.Learned`, on procedural pictures and on photographs.

    python recipes/denoiser.py --out runs/denoiser

That trains a network like denoiser-1.npz. `--start-from` goes on from trained weights, in a network
of the same size or a larger one, and `photographs.py` collects pictures for `--photographs`. The
commands for denoiser-2.npz are in docs/reference/platforms.md.

All that is random is seeded, so a run repeats. It goes on from its checkpoint if the command is
given again.
"""

import argparse
import copy
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from crops import CROP, Crops, read_photographs
from instruments import rehearsals
from torch import Tensor

from torchpr.functional import abs2
from torchpr.io.atomic import atomic_path
from torchpr.networks.designs import randomize
from torchpr.priors.learned import STORED_AS, Learned
from torchpr.priors.network import DenoisingNetwork
from torchpr.priors.unet import Conv
from torchpr.running.seeds import generator_for
from torchpr.weights.archive import read_archive, write_archive

FAINTEST = 0.012  # σ, over the picture's root mean square
WARMUP = 50
PICTURE = (1, 2, 3)  # its axes in a batch
LOSS_FLOOR = 0.06  # of σ²: keeps flat crops, whose error is tiny, from drowning out the rest


class Plan(NamedTuple):
    """What can be chosen on the command line."""

    steps: int = 24000
    widths: Sequence[int] = (24, 48, 64, 96)
    blocks: Sequence[int] = (1, 1, 1, 1)
    crops: int = 4  # real ones in each step, and as many complex ones
    choices: int = 1  # a crop is the busiest of up to this many, since flat ones teach little
    colour: float = 0.0  # this share of the steps has colour crops in place of the real ones
    instruments: float = 0.0  # this last share of the steps also trains through instruments
    rate: float = 2e-3
    decay: float = 0.5  # the rate falls to 0 over this last share of the steps
    share: float = 0.75  # of the crops come from photographs, if there are any
    strongest: float = 1.3  # σ, over the picture's root mean square
    average: int = 1  # weights.npz is a running mean over about this many steps
    bits: int = 32  # 16 convolves in bfloat16, which is quicker only if the CPU has it
    seed: int = 0  # a run that goes on from another needs a new one, or it sees the same examples


def examples(step: int, kind: str, crops: Crops, plan: Plan) -> tuple[Tensor, Tensor, Tensor]:
    """Clean crops, noisy ones and their σ, scaled and turned as parts of a larger picture are.

    Each is (crops, planes, H, W), with one plane unless the kind is "colour".
    """
    generator = generator_for("examples", step + plan.seed * 10**9, kind)

    def rand() -> Tensor:
        return torch.rand(plan.crops, 1, 1, 1, generator=generator)

    if kind == "colour":
        x = crops.in_colour(plan.crops, generator)
    else:
        x = crops.batch(plan.crops, kind == "real", generator)[:, None]
    x = x / (abs2(x[:, :1]).mean(PICTURE, keepdim=True) + 0.01).sqrt()
    if kind == "complex":
        turn = 2 * math.pi * (rand() - 0.5) * rand() - x.mean(PICTURE, keepdim=True).angle()
        x = x * torch.exp(1j * turn)
    # Each batch spans the range of σ, and favours its middle.
    place = 2 * (torch.arange(plan.crops).view(-1, 1, 1, 1) + rand()) / plan.crops - 1
    sigma = FAINTEST * (plan.strongest / FAINTEST) ** (0.5 + 0.3 * place + 0.2 * place**3)
    uneven = torch.randn(plan.crops, 1, 4, 4, generator=generator)
    uneven = torch.nn.functional.interpolate(uneven, (CROP, CROP), mode="bicubic")
    sigma = sigma * (0.5 * uneven * (rand() < 0.2)).exp()
    gain = 2 ** (1.2 * rand() - 0.6) / (1 + sigma.square().mean(PICTURE, keepdim=True)).sqrt()
    x, sigma = gain * x, gain * sigma
    return x, x + sigma * torch.randn(x.shape, dtype=x.dtype, generator=generator), sigma


def loss_of(network: DenoisingNetwork, x: Tensor, noisy: Tensor, sigma: Tensor) -> Tensor:
    if x.shape[1] == 3:
        clean, share = network.in_colour(noisy, sigma)
    else:
        clean, share = (t[:, None] for t in network(noisy[:, 0], sigma[:, 0]))
    error = abs2((clean - x) / sigma)
    forecast = share - error.detach() * share.log()  # least where the share is the mean error
    return (error.sum(1).mean((1, 2)) + LOSS_FLOOR).log().mean() + 0.2 * forecast.mean()


class Muon(torch.optim.Optimizer):
    """Muon in the precision of autocast. PyTorch's needs bfloat16, which most CPUs emulate."""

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
    design = "denoiser-2" if plan.colour else "denoiser"
    model = {"design": design, "widths": list(plan.widths), "stages": [list(plan.blocks)]}
    network, steps = DenoisingNetwork(plan.widths, plan.blocks, colour=plan.colour > 0), plan.steps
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
            rounded = {k: p.bfloat16().half() if p.ndim == 2 else p for k, p in averages.items()}
            write_archive(partial, header, {"weights": rounded}, compress=True)

    out.mkdir(parents=True, exist_ok=True)
    precision, losses = torch.autocast("cpu", torch.bfloat16, enabled=plan.bits == 16), []
    crops = Crops(photographs, plan.share, plan.choices)
    rehearsed = rehearsals(network, crops, plan.seed * 10**9 + first)
    for step in range(first, steps):
        first_kind = "colour" if step * plan.colour % 1 < plan.colour else "real"
        batches = [examples(step, kind, crops, plan) for kind in (first_kind, "complex")]
        with precision:
            loss = sum(loss_of(network, *batch) for batch in batches)
            through = next(rehearsed) if step % 2 and step >= (1 - plan.instruments) * steps else 0
        (loss + through).backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 2.0, error_if_nonfinite=True)
        for optimizer in optimizers:
            share = min((step + 1) / WARMUP, 1, (steps - step) / (plan.decay * steps))
            optimizer.param_groups[0]["lr"] = plan.rate * share
            with precision:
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
