"""How often `solve` gives a right model a false status, and how often it names a fault.

The problems are small, and differ in the operator, the light, the kind of noise, the noise model
and the prior. Each starts from the truth, so that the status is judged and not the search.
"""

import itertools
import random
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from measure import machine, options, table
from torch import Tensor

import torchpr as pr
from torchpr.noise import Camera, Gaussian, Poisson, PrDeep

LIGHT = {"wavelength": 500e-9, "pixel": 2e-6}
PHOTONS = 3, 30, 1000, 100_000  # in the mean pixel


def scan(regime: str) -> pr.Operator:
    positions = torch.cartesian_prod(*[3.0 * torch.arange(6)] * 2) + torch.rand(36, 2)
    r2 = (torch.arange(12) - 6.0)[:, None] ** 2 + (torch.arange(12) - 6.0) ** 2
    if regime == "far":
        probe, geometry = torch.exp(-r2 / 18 + 0.1j * r2), {"distance": 1.2, "pixel": 1e-4}
    else:
        probe, geometry = torch.randn(12, 12, dtype=torch.cfloat), {"distance": 1e-3, "pixel": 1e-7}
    return pr.Ptychography(probe, 1e-7 * positions, wavelength=1e-10, regime=regime, **geometry)


OPERATORS: dict[str, Callable[[], pr.Operator]] = {
    "8 masks": lambda: pr.CodedDiffraction.random((24, 24), 8),
    "4 phase masks": lambda: pr.CodedDiffraction.random((16, 16), 4, kind="phase"),
    "10 masks, 1-D": lambda: pr.CodedDiffraction.random(64, 10),
    "Gaussian matrix": lambda: pr.GaussianMatrix(384, 48),
    "Holograms": lambda: pr.Propagation((24, 24), distance=[1e-5, 4e-5, 9e-5, 15e-5], **LIGHT),
    "Far-field scan": lambda: scan("far"),
    "Near-field scan": lambda: scan("near"),
    "Microscope": lambda: pr.FourierPtychography(
        (12, 12), pr.FourierPtychography.led_grid((5, 5), 3.1e-3), height=0.1, na=0.1, **LIGHT
    ),
}


def noisy(kind: str, clean: Tensor, photons: float) -> tuple[Tensor, list[Any]]:
    """Frames with this kind of noise, and the models that are right for them."""
    mean = float(clean.mean())
    count, sigma = photons / mean, mean / photons**0.5
    if kind == "shot":
        return Poisson(count)(clean), ["general", "shot", "robust", Poisson(count)]
    if kind == "prdeep":
        return PrDeep(255 / count**0.5)(clean), ["general", "shot"]
    if kind == "read":
        return Gaussian(sigma / 3)(clean), ["general", "gaussian", Gaussian(sigma / 3)]
    if kind == "camera":
        return Camera(count, 2.0)(clean), ["general", Camera(count, 2.0, 0), Camera()]
    exposures = count * 4 ** torch.rand(len(clean), *[1] * (clean.ndim - 1))
    return Poisson(exposures)(clean), ["general", Poisson(exposures)]


def sample(op: pr.Operator) -> Tensor:
    if not op.structured:
        return torch.randn(op.signal_shape, dtype=torch.cfloat)
    loss, phase = torch.nn.functional.avg_pool2d(torch.randn(2, *op.signal_shape), 3, 1, 1)
    return torch.exp(0.3 * loss + 1.2j * phase)


def right_models(name: str, repeats: int, verbose: bool) -> list[Any]:
    counts: Counter[str] = Counter()
    kinds = "shot", "prdeep", "read", "camera", "exposures"
    for seed, (kind, photons, _) in enumerate(itertools.product(kinds, PHOTONS, range(repeats))):
        torch.manual_seed(seed)
        choose, op = random.Random(seed).choice, OPERATORS[name]()
        x = sample(op)
        b, models = noisy(kind, op(x), photons)
        noise, prior = choose(models), choose([None, pr.priors.MagnitudeBound(10.0)])
        solver = pr.AlternatingGradient(op, noise=noise, prior=prior)
        result = solver.solve(b, x, tol=1e-3, max_steps=300)
        counts[result.status] += 1
        blamed = result.status in ("converged", "misfit") and bool(result.causes)
        counts["blamed"] += blamed
        if verbose and (blamed or result.status == "misfit"):
            print(name, seed, kind, photons, noise, prior, result.status, result.causes)
    unfinished = counts["stalled"] + counts["max_steps"]
    return [name, counts["converged"], unfinished, counts["misfit"], counts["blamed"]]


def with_frame(b: Tensor, frame: int, values: Tensor) -> Tensor:
    return b.index_copy(0, torch.tensor([frame]), values[None])


FAULTS: dict[str, Callable[[Tensor], Tensor]] = {
    "swapped": lambda b: with_frame(with_frame(b, 1, b[3]), 3, b[1]),
    "dark": lambda b: with_frame(b, 2, 0 * b[2]),
    "repeated": lambda b: with_frame(b, 2, b[1]),
    "amplitudes": lambda b: b.sqrt(),
}


def faults(name: str, repeats: int) -> list[Any]:
    """For each fault: the trials that were wrongly converged, and those that named it."""
    cells = []
    for fault, spoil in FAULTS.items():
        converged = named = 0
        for seed in range(2 * repeats):
            torch.manual_seed(seed)
            op = OPERATORS[name]()
            b = op(x := sample(op))
            b = Poisson(1000 / b.mean())(b) if seed % 2 else b
            result = pr.AlternatingGradient(op).solve(spoil(b), x, tol=1e-3, max_steps=200)
            converged += result.status == "converged"
            named += fault in [cause.name for cause in result.causes]
        cells.append(f"{converged}, {named}")
    return [name, *cells]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--verbose", action="store_true", help="list each false status")
    args = parser.parse_args()
    names, repeats = (list(OPERATORS)[:1], 1) if args.quick else (list(OPERATORS), 3)
    print(machine(torch.device("cpu")))
    header = ["Right models", "Converged", "Stalled or out of steps", "Misfit", "Given a cause"]
    table(header, (right_models(name, repeats, args.verbose) for name in names))
    header = [f"Of {2 * repeats} faulty: converged, named", *FAULTS]
    table(header, (faults(name, repeats) for name in names if name != "Gaussian matrix"))


if __name__ == "__main__":
    main()
