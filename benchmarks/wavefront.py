"""Wavefront sensing from a flat start: how often it succeeds, and its time against solvephase.

Each trial has 5 planes of 64×64 at Nyquist sampling, with 10⁵ photons each, and a random
aberration of Noll terms 4 to 36 whose spread falls as 1/(radial order). The frames are simulated
on a finer pupil than any solver's. A success is within 0.01 waves RMS.
"""

import time
from collections.abc import Callable

import numpy as np
import solvephase as sp
import torch
from measure import machine, options, table
from torch import Tensor

import torchpr as pr

WAVELENGTH, NA, SIZE, PHOTONS = 600e-9, 0.5, 64, 1e5
DEFOCUS = [-9e-6, -4.5e-6, 0.0, 4.5e-6, 9e-6]  # up to 2 waves from the centre to the rim
ORDERS = torch.tensor([n for n, _ in pr.zernike.indices(7)])
# By RMS, the arguments of `layer` and of `peer`: the quickest found that recovered 95% at 0.3
# waves and 80% at 0.6, on the trials of seed 7.
QUICKEST = {0.3: ((40, 10, 6), (40, 12, 0.8, 12)), 0.6: ((64, 20, 10), (80, 20, 0.8, 100))}
Method = Callable[[Tensor], Tensor]  # from stacks to their Noll coefficients in waves


def microscope(samples: int | None) -> pr.PointSpread:
    optics = {"wavelength": WAVELENGTH, "na": NA, "pixel": WAVELENGTH / (4 * NA)}
    return pr.PointSpread((SIZE, SIZE), **optics, defocus=DEFOCUS, samples=samples)


def trials(count: int, rms: float, seed: int = 1, fall: float = 1) -> tuple[Tensor, Tensor]:
    generator, op = torch.Generator().manual_seed(seed), microscope(128)
    truth = torch.randn(count, 36, generator=generator) / ORDERS.clamp_min(1) ** fall * (ORDERS > 1)
    truth = rms * truth / truth.norm(dim=1, keepdim=True)
    return truth, torch.poisson(PHOTONS * op(op.pupil(truth)), generator)


def layer(samples: int, start_steps: int, steps: int, batch: int = 1) -> Method:
    op = microscope(samples)
    fit = pr.ZernikeFit(op, steps, start_steps=start_steps)
    return lambda b: torch.cat([fit.coefficients(part) for part in b.split(batch)])


def solve() -> Method:
    op = microscope(None)
    fit = pr.ZernikeFit(op)
    return lambda b: torch.stack([op.coefficients(fit.solve(each, tol=1e-3).x) for each in b])


def peer(
    samples: int, projections: int, momentum: float, steps: int, loss: str = "poisson"
) -> Method:
    """Gerchberg–Saxton with momentum and then L-BFGS, in single precision, on FFTs."""
    pupil = sp.Pupil.circular(samples, 1.0)
    waves = np.array(DEFOCUS)[:, None, None] * microscope(samples).defocus_wavefront().numpy()
    geometry = {"sampling": 2.0, "diversity": WAVELENGTH * waves, "offset": -0.5, "method": "fft"}
    model = sp.FocalPlaneModel(pupil, WAVELENGTH, SIZE, **geometry, precision="single")
    basis = sp.Basis.zernike(pupil, 35)

    def one(b: np.ndarray) -> np.ndarray:
        problem = sp.FocalPlaneProblem(model, b, basis=basis, loss=loss, read_noise=4.0)
        start = None
        if projections:
            start = sp.gerchberg_saxton(
                model, b, iterations=projections, momentum=momentum, basis=basis
            )
        found = sp.solve(problem, method="lbfgs", start=start, max_iter=steps, ftol=1e-3)
        return np.pad(found.coefficients / WAVELENGTH, (1, 0))

    return lambda b: torch.from_numpy(np.stack([one(each) for each in b.numpy()]))


@torch.no_grad()
def score(method: Method, truth: Tensor, b: Tensor) -> tuple[str, str, float]:
    method(b[:1])
    began = time.perf_counter()
    errors = (method(b) - truth).norm(dim=1)
    spent = (time.perf_counter() - began) / len(b)
    return f"{int((errors < 0.01).sum())} of {len(b)}", f"{errors.median():.4f}", 1e3 * spent


def race(rms: float, methods: dict[str, Method], count: int) -> None:
    problems = trials(count, rms)
    scores = ((name, *score(method, *problems)) for name, method in methods.items())
    rows = ([name, won, error, f"{spent:.1f}"] for name, won, error, spent in scores)
    table([f"{rms} waves RMS", "Recovered", "Median error", "ms a stack"], rows)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--defaults", action="store_true", help="score the defaults, not the race")
    args = parser.parse_args()
    count = 1 if args.quick else args.trials
    print(machine(torch.device("cpu")))
    for rms, (ours, theirs) in QUICKEST.items():
        methods = {
            "torchpr, one by one": layer(*ours),
            "torchpr, 10 at a time": layer(*ours, batch=10),
            "solvephase": peer(*theirs),
        }
        race(rms, {"solve, tol=1e-3": solve()} if args.defaults else methods, count)


if __name__ == "__main__":
    main()
