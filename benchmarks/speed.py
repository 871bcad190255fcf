"""Time from b to an error of 1e-5, start included, beside solvephase and deepinv."""

import argparse
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from measure import coded, gaussian, machine, options, race, table, without_kernel
from peers import TARGET, Deepinv, Solvephase

import torchpr as pr
from torchpr.io.atomic import atomic_path, write_text

SETTINGS = Path(__file__).with_name("peer_settings.json")
WORK = {  # name: (the problem for a kind of masks, rounds)
    "256x256": (lambda kind: coded(256, 6, 1, kind), 7),
    "256 signals": (lambda kind: gaussian(128, 4.5, 256), 3),
    "1 signal": (lambda kind: gaussian(128, 4.5, 1), 15),
    "32 of 128x128": (lambda kind: coded(128, 4, 32, kind), 3),
    "1024x1024": (lambda kind: coded(1024, 6, 1, kind), 2),
}
QUICK = {"quick": (lambda kind: coded(8, 6, 1, kind), 1)}


def compare(
    name: str, work: Any, known: dict[str, Any], args: argparse.Namespace
) -> Iterator[list[str]]:
    (make, rounds), device = work, args.device
    for kind in (peer for peer in (Solvephase, Deepinv) if peer.name in args.peers):
        op, x = (t.to(device) for t in make(kind.masks))
        b, peer, layer = op(x), kind(op), pr.AlternatingGradient(op)
        key = f"{name}, {kind.name}"
        if key not in known:
            known[key] = peer.tune(b, x)
        jobs = {"on": lambda layer=layer, b=b: layer.solve(b, tol=TARGET).x}
        jobs["off"] = without_kernel(jobs["on"])
        if known[key] is not None:
            jobs["best"] = partial(peer.solve, b, known[key])
        results = race(jobs, device, args.rounds or rounds)
        if args.defaults:
            results |= race({"defaults": partial(peer.solve, b, None)}, device, 1)
        ours = [results[job][0] for job in ("on", "off")]
        cells = [_cell(results[job], x, []) for job in ("on", "off")]
        cells += [
            _cell(results.get(job), x, ours) for job in ["best"] + ["defaults"] * args.defaults
        ]
        yield [name, kind.name, *cells]


def _cell(result: tuple[float, Any] | None, truth: torch.Tensor, ours: list[float]) -> str:
    if result is None:
        return "no setting converged"
    spent, found = result
    missed = int((~(pr.relative_error(found.to(truth.device), truth) < TARGET)).sum())
    if missed:
        return f"{missed} of {len(truth)} not converged in {1e3 * spent:,.0f} ms"
    ratios = "; ".join(f"{spent / time:.1f}×" for time in ours)
    return f"{1e3 * spent:,.1f} ms" + (f" ({ratios})" if ours else "")


def plot(work: Any, known: dict[str, Any], name: str, device: torch.device, path: Path) -> None:
    """Error against time: each point is a whole run, cut short at some number of iterations."""
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for kind in (None, Solvephase, Deepinv):
        op, x = (t.to(device) for t in work[0](kind.masks if kind else "octanary"))
        b, best = op(x), known[f"{name}, {kind.name}"] if kind else None
        if kind is None:
            jobs = {str(n): partial(pr.AlternatingGradient(op, n), b) for n in range(1, 20, 3)}
        elif best is not None:
            single = kind is Solvephase
            most = best["iterations"][0] if single else best["iterations"]
            counts = [max(1, round(share * most)) for share in (0, 0.25, 0.5, 0.75, 1, 1.15)]
            jobs = {
                str(n): partial(kind(op).solve, b, {**best, "iterations": [n] if single else n})
                for n in counts
            }
        else:
            continue
        points = race(jobs, device, 3).values()
        errors = [float(pr.relative_error(found.to(device), x).max()) for _, found in points]
        axes.semilogy(
            [1e3 * t for t, _ in points], errors, "o-", label=kind.name if kind else "torchpr"
        )
    axes.axhline(TARGET, color="grey", linestyle=":")
    axes.set(xlabel="time from b, start included (ms)", ylabel="relative error", xlim=(0, None))
    axes.set_title(f"{name}, 6 masks, complex64; peers at their best settings", fontsize=10)
    axes.legend()
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110, format="png")


@torch.no_grad()
def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--only", nargs="*", choices=WORK, help="some of the rows")
    names = [Solvephase.name, Deepinv.name]
    parser.add_argument("--peers", nargs="+", choices=names, default=names)
    parser.add_argument("--defaults", action="store_true", help="time the peers' defaults too")
    parser.add_argument("--rounds", type=int, help="timings of each job")
    parser.add_argument(
        "--tune", action="store_true", help="search the peers' settings again, and save them"
    )
    parser.add_argument("--plot", type=Path, help="draw error against time into this PNG")
    args = parser.parse_args()
    every = QUICK if args.quick else WORK
    chosen = {
        name: every[name] for name in every if args.quick or args.only is None or name in args.only
    }
    known = json.loads(SETTINGS.read_text())
    if args.tune:
        known = {key: best for key, best in known.items() if key.rpartition(",")[0] not in chosen}

    print(machine(args.device))
    rows = (row for name, work in chosen.items() for row in compare(name, work, known, args))
    header = ["Work", "Peer", "Kernel on", "Kernel off", "Peer at its best (÷ on; ÷ off)"]
    table(header + ["Peer's defaults"] * args.defaults, rows)
    if args.tune:
        lines = (f" {json.dumps(key)}: {json.dumps(best)}" for key, best in sorted(known.items()))
        write_text(SETTINGS, "{\n" + ",\n".join(lines) + "\n}\n")
    if args.plot:
        name, work = next(iter(every.items()))
        plot(work, known, name, args.device, args.plot)


if __name__ == "__main__":
    main()
