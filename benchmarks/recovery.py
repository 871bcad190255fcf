"""How often `solve` recovers a complex signal from few measurements, and what it spends."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from measure import machine, options, table

import torchpr as pr

UNKNOWNS, PER_OPERATOR = 128, 50


def measure(name: str, draw: Callable[..., Any], operators: int, device: torch.device) -> list[Any]:
    generator = torch.Generator().manual_seed(1)
    errors, results = [], []
    for _ in range(operators):
        op = draw(generator=generator).to(device)
        x = torch.randn(
            PER_OPERATOR, *op.signal_shape, dtype=torch.complex64, generator=generator
        ).to(device)
        results.append(pr.AlternatingGradient(op).solve(op(x)))
        errors.append(pr.relative_error(results[-1].x, x))
    error, steps = torch.cat(errors), torch.cat([r.steps for r in results])
    mistaken = torch.cat([r.converged for r in results]) & (error > 1e-3)
    return [
        name,
        f"{int((error < 1e-5).sum())} of {len(error)}",
        int(steps.median()),
        int(mistaken.sum()),
    ]


def main() -> None:
    args = options(__doc__).parse_args()
    work = {
        f"Gaussian, N = {ratio}d": partial(pr.GaussianMatrix, round(ratio * UNKNOWNS), UNKNOWNS)
        for ratio in ([4] if args.quick else [2.25, 2.5, 2.75, 3, 4])
    }
    work["3 octanary masks"] = partial(pr.CodedDiffraction.random, UNKNOWNS, 3)
    print(machine(args.device))
    rows = (measure(name, draw, 1 if args.quick else 4, args.device) for name, draw in work.items())
    table(["d = 128", "Error below 1e-5", "Median steps", "Wrongly called converged"], rows)


if __name__ == "__main__":
    main()
