"""One diffusion model in `pr.pretrained`, and in deepinv's DPS and DiffPIR.

    python benchmarks/diffusion.py photographs [--methods ours DiffPIR] [--pictures 2]

`recipes/photographs.py` makes the folder. Its pictures are reduced to 32×32, and the amplitudes get
Gaussian noise. deepinv's methods are told that noise, and their one weight is chosen by the truth
of the first validation pictures. Calls are pictures that pass through the network, and DPS also
takes a backward pass for each. The whole run takes many hours on a CPU.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean

import deepinv
import torch
from colour import magnitudes, pictures, psnr_up_to_twin
from torch import Tensor

import torchpr as pr
from torchpr.functional import abs2, sgn, sqrt
from torchpr.running.seeds import generator_for, seed_for
from torchpr.training.protocol import fresh_masks

SIDE, SIGMA = 32, 0.05
STEPS = 5  # of ours: half the default, for a tenth of the calls of DiffPIR
WEIGHTS = {"ours": [0.0], "DiffPIR": [0.3, 1, 3, 10], "DPS": [0.3, 1, 3]}


class Counted(torch.nn.Module):
    def __init__(self, model: Callable[[Tensor, Tensor], Tensor], half: bool) -> None:
        super().__init__()
        self.model, self.calls, self.halved = model, 0, half

    def forward(self, x: Tensor, sigma: Tensor, **_: object) -> Tensor:
        self.calls += len(x)
        with torch.autocast("cpu", torch.bfloat16, self.halved):
            return self.model(x, sigma)


class Amplitudes(deepinv.optim.DataFidelity):
    """½‖|Ax| − y‖², whose proximal map alternates between the phases and x."""

    def __init__(self, op: pr.Operator) -> None:
        super().__init__()
        self.op, self.gain = op, op.adjoint(op.field(torch.ones(op.signal_shape))).real

    def prox(self, z: Tensor, y: Tensor, *_: object, gamma: Tensor) -> Tensor:
        x = z
        for _ in range(10):
            pulled = self.op.adjoint(y * sgn(self.op.field(x))).real
            x = (z + gamma * pulled) / (1 + gamma * self.gain)
        return x


def coded(x: Tensor, sigma: float, name: str) -> tuple[pr.Operator, Tensor]:
    generator = generator_for("coded", name)
    op = fresh_masks(x[0], generator)
    amplitudes = op(x).sqrt()
    noise = sigma * torch.randn(amplitudes.shape, generator=generator)
    return op, (amplitudes + noise).clamp_min(0).square()


def recover(
    method: str, weight: float, model: Counted, op: pr.Operator, b: Tensor, share: float
) -> Tensor:
    if method == "ours":
        net = pr.pretrained(op, denoiser=model, rgb=True, check=False)
        net.steps = STEPS
        return net(b)
    physics = deepinv.physics.Physics(A=lambda x, **_: sqrt(abs2(op.field(x.float()))))
    physics.noise_model = deepinv.physics.GaussianNoise(SIGMA)
    y, shape = b.sqrt()[None], (1, 3, SIDE, SIDE)
    if method == "DPS":
        # The default guidance, by the residual's norm, was 11 dB worse at its best weight.
        steps = round(1000 * share)
        solver = deepinv.sampling.DPS(model, num_steps=steps, weight=weight, guidance="annealed")
        x = solver(y, physics, x_init=shape)[0].float()
        return x * x.mean().sign()  # which amplitudes cannot tell
    solver = deepinv.sampling.DiffPIR(model, Amplitudes(op), SIGMA, round(100 * share), 1.0, weight)
    return solver(y, physics, x_init=torch.full(shape, 0.5))[0]


@torch.no_grad()
def score(measure: Callable, method: Callable, images: dict[str, Tensor], weight: float) -> float:
    scores = []
    for name, x in images.items():
        torch.manual_seed(seed_for(name))
        op, b = measure(x, SIGMA, name)
        scores.append(psnr_up_to_twin(method(weight, op=op, b=b).clamp(0, 1), x))
        print(f"  {name}, weight {weight}: {scores[-1]:.2f} dB", flush=True)
    return fmean(scores)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds validation/ and test/")
    parser.add_argument("--model", default="google/ddpm-cifar10-32")
    parser.add_argument("--methods", nargs="+", choices=WEIGHTS, default=list(WEIGHTS))
    parser.add_argument("--pictures", type=int, help="score only the first few")
    parser.add_argument("--tuning", type=int, default=2, help="pictures that choose a weight")
    parser.add_argument("--share", type=float, default=1.0, help="of deepinv's default steps")
    parser.add_argument("--weights", type=float, nargs="+", help="to choose among")
    parser.add_argument("--bfloat16", action="store_true", help="quicker, if the CPU has it")
    args = parser.parse_args()
    model = Counted(pr.priors.Diffusion(args.model), args.bfloat16)
    tuning, test = (
        dict(list(pictures(args.folder / part, SIDE).items())[:count])
        for part, count in (("validation", args.tuning), ("test", args.pictures))
    )
    for measure in coded, magnitudes:
        for name in args.methods:
            method = partial(recover, name, model=model, share=args.share)
            weights = args.weights or WEIGHTS[name]
            quality = partial(score, measure, method, tuning)
            weight = max(weights, key=quality) if len(weights) > 1 else weights[0]
            model.calls = 0
            psnr = score(measure, method, test, weight)
            calls = f"{model.calls / len(test):.0f} calls"
            print(
                f"{measure.__name__}, {name}: {psnr:.2f} dB, {calls}, weight {weight}", flush=True
            )
