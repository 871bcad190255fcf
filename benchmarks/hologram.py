"""The time to design a phase-only hologram as well as slmsuite and plain Adam can.

Each peer runs for a fixed number of iterations at each of its settings, and its best PSNR counts,
over the picture and at the best brightness. We then get the same share of the light in the picture,
and the fewest steps that do as well. Above 120 dB only rounding is left, so that is the most asked.
"""

import itertools
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from measure import machine, options, race, table
from torch import Tensor

import torchpr as pr
from torchpr import parts
from torchpr.io.images import SAMPLE, read_image

CPU = torch.device("cpu")
LIGHT = {"wavelength": 532e-9, "pixel": 8e-6}
DISTANCE = 0.05
SHARE = 0.6  # of the light, which the picture is to get
EXACT = 120  # dB, beyond which single precision decides
LEAST_SHARE = 0.5  # below which a peer's result has not done the job

Run = Callable[[int], Tensor]  # from a number of iterations to the phases


class Job:
    def __init__(
        self, picture: Tensor, size: int, chain: Callable[[torch.Size], pr.Operator]
    ) -> None:
        margin = [(size - len(picture)) // 2] * 4
        self.target = torch.nn.functional.pad(picture, margin)
        self.valid = torch.nn.functional.pad(torch.ones_like(picture), margin) > 0
        self.op = chain(self.target.shape)

    def b(self, share: float = SHARE) -> Tensor:
        return share * self.target.numel() / self.target.sum() * self.target

    @torch.no_grad()
    def score(self, phase: Tensor) -> tuple[float, float]:
        """The PSNR at the best brightness, and the picture's share of the light."""
        seen, wanted = self.op(torch.exp(1j * phase))[self.valid], self.target[self.valid]
        scaled = seen * (seen @ wanted) / (seen @ seen)
        return pr.psnr(scaled, wanted, align=False).item(), seen.sum().item() / phase.numel()

    def start(self, spread: float) -> Tensor:
        return spread * torch.randn(self.target.shape, generator=torch.Generator().manual_seed(0))


def adam(job: Job, field: Callable[[Tensor], Tensor]) -> Iterator[tuple[str, Run]]:
    """Adam on the phases, through a model that is worked out once."""

    def run(rate: float, spread: float, power: int, iterations: int) -> Tensor:
        phase, wanted = job.start(spread).requires_grad_(), job.b() ** (power / 2)
        optimizer = torch.optim.Adam([phase], rate, betas=(0.9, 0.99), eps=1e-16)
        for _ in range(iterations):
            optimizer.zero_grad()
            size = field(torch.polar(torch.ones_like(phase), phase)).abs() ** power
            ((size - wanted) * job.valid).square().sum().backward()
            optimizer.step()
        return phase.detach()

    for rate, spread, power in itertools.product((0.05, 0.2, 0.5), (0.1, 3.0), (1, 2)):
        loss = "amplitudes" if power == 1 else "intensities"
        yield f"rate {rate}, start ±{spread}, on {loss}", partial(run, rate, spread, power)


def slmsuite(job: Job) -> Iterator[tuple[str, Run]]:
    """Its mixed-region methods, in which NaN marks the free region."""
    from slmsuite.holography.algorithms import Hologram

    logging.getLogger("slmsuite").setLevel(logging.WARNING)

    def run(method: str, factor: float, iterations: int) -> Tensor:
        target = np.where(job.valid, job.target.sqrt(), np.nan)
        hologram = Hologram(target, phase=job.start(3.0).numpy())
        hologram.optimize(method, iterations, verbose=False, mraf_factor=factor)
        return torch.from_numpy(hologram.get_phase()).float()

    for method, factor in itertools.product(("GS", "WGS-Leonardo", "WGS-Kim"), (0.6, 1, 1.2, 1.4)):
        yield f"{method}, mraf_factor {factor}", partial(run, method, factor)


def ours(job: Job, share: float, steps: int) -> Tensor:
    layer = pr.AlternatingGradient(job.op, steps, prior=pr.priors.PhaseOnly())
    with torch.no_grad():
        return layer(job.b(share), valid=job.valid).angle()


def _soonest(job: Job, run: Run, psnr: float, most: int) -> int:
    """The fewest iterations that reach `psnr`, to within 3% of `most`, by bisection."""
    least = 0
    while most - least > max(1, 0.03 * most):
        middle = (least + most) // 2
        least, most = (least, middle) if job.score(run(middle))[0] >= psnr else (middle, most)
    return most


def compare(job: Job, settings: Iterator[tuple[str, Run]], iterations: int) -> list[Any]:
    tried = [(*job.score(run(iterations)), name, run) for name, run in settings]
    tried = [each for each in tried if each[1] >= LEAST_SHARE]
    best = min(max(each[0] for each in tried), EXACT)
    # A peer may have been there earlier: its soonest setting is timed to within 0.1 dB of its best.
    arrivals = [(_soonest(job, t[3], best - 0.1, iterations), t) for t in tried if t[0] >= best]
    iterations, (_, share, name, run) = min(arrivals, key=lambda arrival: arrival[0])
    ladder = (math.ceil(1.1**k) for k in range(15, 75))
    steps = next((n for n in ladder if job.score(ours(job, share, n))[0] >= best - 0.1), None)
    if steps is None:
        return [name, f"{best:.1f}", f"{share:.0%}", iterations, "not reached", "", "", ""]
    jobs = {"theirs": partial(run, iterations), "ours": partial(ours, job, share, steps)}
    theirs, mine = (spent for spent, _ in race(jobs, CPU, rounds=3).values())
    times = [f"{1e3 * theirs:.0f}", f"{1e3 * mine:.0f}", f"{theirs / mine:.1f}"]
    return [name, f"{best:.1f}", f"{share:.0%}", iterations, steps, *times]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--iterations", type=int, default=500, help="that each peer is given")
    parser.add_argument("--size", type=int, default=256, help="of the modulator, up to 256")
    args = parser.parse_args()
    size, iterations = (16, 10) if args.quick else (args.size, args.iterations)
    warnings.filterwarnings("ignore", module="slmsuite")
    photograph, races = read_image(SAMPLE, grey=True)[None], {}
    for region, side in (("wide", size * 5 // 8), ("narrow", size * 7 // 8)):
        picture = torch.nn.functional.interpolate(photograph, side, mode="area")[0, 0]
        far = Job(picture, size, lambda shape: pr.Chain(shape, parts.Fourier(centered=True)))
        near = Job(picture, size, lambda shape: pr.Chain(shape, parts.Propagate(DISTANCE, **LIGHT)))
        races[f"Far, {region}: slmsuite"] = far, slmsuite(far)
        races[f"Far, {region}: Adam"] = far, adam(far, far.op.freeze().field)
        races[f"Near, {region}: Adam"] = near, adam(near, near.op.freeze().field)
    print(f"{machine(CPU)}; a modulator of {size}×{size}\n")
    header = [
        "Field, free region: peer",
        "Its best setting",
        "PSNR, dB",
        "Light",
        "Its iterations",
        "Our steps",
    ]
    rows = ([name, *compare(*case, iterations)] for name, case in races.items())
    table([*header, "Its ms", "Our ms", "Times sooner"], rows)


if __name__ == "__main__":
    main()
