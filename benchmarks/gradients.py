"""Time and peak memory of forward plus backward, against depth, for each gradient mode."""

import itertools
import statistics
import warnings
from typing import Any

import torch
from measure import (
    coded,
    machine,
    options,
    peak_bytes,
    resident_bytes,
    seconds,
    table,
    without_kernel,
)

import torchpr as pr
from torchpr.limits import release_freed_memory


def megabytes(size: int | None) -> str:
    return "not measured" if size is None else f"{size / 2**20:,.0f} MB"


def measure(mode: str, depth: int, op: Any, x: torch.Tensor, *, timed: bool) -> list[Any]:
    """The gradient goes to b and to the masks. The start is given, so it is not counted."""
    with torch.no_grad():
        b = pr.noise.Poisson(1000, generator=torch.Generator().manual_seed(0))(op(x))
        start = pr.AlternatingGradient(op, 0)(b)
    layer, warm_up = (pr.AlternatingGradient(op, steps, gradient=mode) for steps in (depth, 2))

    def both() -> tuple[float, float]:
        forward, loss = seconds(
            lambda: pr.losses.mse(layer(b.clone().requires_grad_(), start), x), x.device
        )
        return forward, seconds(loss.backward, x.device)[0]

    def cells() -> list[str]:
        pr.losses.mse(warm_up(b, start), x).backward()  # code that is loaded once does not count
        release_freed_memory()  # nor may an earlier row have left pages to reuse
        resident, peak = resident_bytes(both), peak_bytes(both, x.device)
        memory = [megabytes(peak), megabytes(resident)]
        if not timed:
            return memory
        runs = [both() for _ in range(1 if depth > 100 else 3)]
        forward, backward = map(statistics.median, zip(*runs, strict=True))
        return [*memory, f"{forward:.2f} + {backward:.2f} s"]

    return [mode, depth, *cells(), *without_kernel(cells)()]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--depths", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--modes", nargs="+", default=["unrolled", "checkpoint", "implicit"])
    parser.add_argument("--untimed", action="store_true", help="measure the memory alone")
    args = parser.parse_args()
    fixed, x = coded(8 if args.quick else 128, 4, 8)
    op = pr.CodedDiffraction(fixed.masks(), learn=True).to(args.device)
    warnings.simplefilter("ignore", pr.ConvergenceWarning)  # ten steps are too few, as we know
    print(machine(args.device))
    work = itertools.product(args.modes, [3] if args.quick else args.depths)
    rows = (
        measure(mode, depth, op, x.to(args.device), timed=not args.untimed) for mode, depth in work
    )
    columns = ["Tensors", "Resident", *([] if args.untimed else ["Forward + backward"])]
    table(["Mode", "Steps", *columns, *(f"{name}, kernel off" for name in columns)], rows)


if __name__ == "__main__":
    main()
