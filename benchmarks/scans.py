"""Race torchpr against the ptychography packages: error against CPU time, on one thread.

The error is the residual of frames that no method saw, or for the simulated scan the distance from
the truth. Install the peers with the `bench` extra.
docs/benchmarks/measured.md says where the files are.
"""

import argparse
import contextlib
import json
import math
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from measure import machine, table
from scan_peers import PEERS, silence
from scan_sets import SETS, Estimate, Scan, from_microscope

import torchpr as pr

SETTINGS = Path(__file__).with_name("scan_settings.json")
CLOSE = 1.01  # an error within this factor of a peer's best has reached it
SPACING = 1.45  # ratio of the times at which an estimate is judged


class TimeIsUp(Exception):
    pass


def torchpr(scan: Scan, seen):
    """With its defaults, until it stops by itself."""
    start, size = scan.start, scan.frames.shape[-1]
    if scan.microscope:
        op = pr.FourierPtychography(**scan.microscope, learn=("pupil", "gains"))
    else:
        optics = scan.optics or {"wavelength": 1e-10, "distance": size, "pixel": 1e-4}
        pitch = optics["pixel"] if scan.optics else 1e-6
        learn = ["probe", "positions"] + ["gains", "background"] * (scan.truth is None)
        options = {"regime": "near" if scan.optics else "far", "shape": start.x.shape, **optics}
        op = pr.Ptychography(start.probe, start.positions * pitch, **options, learn=learn)

    def estimate(x):
        if scan.microscope:
            return from_microscope(op, x)
        probe, positions, gains, background = op.scan()
        return Estimate(x, probe * gains.mean(), positions, background)

    def callback(step):
        if step.index:
            seen(lambda: estimate(step.x))

    result = pr.MinibatchPIE(op).solve(scan.frames, valid=scan.valid, callback=callback)
    seen(lambda: estimate(result.x), last=True)


def curve(
    method, scan: Scan, budget: float, spacing=SPACING, **settings
) -> list[tuple[float, float]]:
    """(seconds, error) along one run. The clock stops while an estimate is judged."""
    points, spent, began = [], 0.0, time.process_time()

    def seen(estimate, last=False):
        nonlocal spent, began
        spent += time.process_time() - began
        if last or not points or spent > min(spacing * points[-1][0], budget):
            with torch.no_grad():
                points.append((spent, scan.error(estimate())))
        if spent > budget:
            raise TimeIsUp
        began = time.process_time()

    with contextlib.suppress(TimeIsUp), silence():
        method(scan, seen, **settings)
    return points


def time_to(points, error: float) -> float:
    """When the curve first comes down to `error`, between the two points on either side."""
    for (before, high), (after, low) in zip([points[0], *points], points, strict=False):
        if low <= error:
            return (
                after
                if high <= error
                else before + (after - before) * (high - error) / (high - low)
            )
    return math.inf


def summary(name: str, curves: dict) -> list:
    bests = {method: min(e for _, e in points) for method, points in curves.items()}
    peer = min((method for method in curves if method != "torchpr"), key=bests.get)
    theirs, ours = (time_to(curves[method], CLOSE * bests[peer]) for method in (peer, "torchpr"))
    seconds, error = curves["torchpr"][-1]
    errors = [f"{bests.get(method, math.nan):.4f}" for method in PEERS]
    times = [f"{peer}, {theirs:.1f} s", f"{ours:.1f} s", f"{theirs / ours:.1f}×"]
    return [name, *errors, f"{error:.4f} in {seconds:.1f} s", *times]


def plot(results: dict, path: Path) -> None:
    figure = Figure(figsize=(10, 3.5 * math.ceil(len(results) / 2)), layout="constrained")
    grid = figure.subplots(math.ceil(len(results) / 2), 2, squeeze=False).flat
    for axes, (name, curves) in zip(grid, results.items(), strict=False):
        for method, points in sorted(curves.items()):
            axes.loglog(*zip(*points, strict=True), ".-", label=method)
        judged = "Error against the truth" if name == "simulated" else "Residual of unseen frames"
        axes.set(title=name, xlabel="CPU time (s)", ylabel=judged)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(lambda y, _: f"{y:.2g}" if f"{y:e}"[0] in "23468" else "")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3, which="both")
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    methods = {"torchpr": torchpr, **PEERS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the measured sets")
    parser.add_argument("--out", type=Path, default=Path("runs/scans"))
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--methods", nargs="+", choices=methods, default=list(methods))
    parser.add_argument("--seconds", type=float, default=60, help="of CPU time for each run")
    args = parser.parse_args()
    torch.set_num_threads(1)
    args.out.mkdir(parents=True, exist_ok=True)
    record, settings = args.out / "curves.json", json.loads(SETTINGS.read_text())
    results = json.loads(record.read_text()) if record.exists() else {}  # runs add up
    for name in args.sets:
        scan = SETS[name](args.folder)
        for method in args.methods:
            chosen = settings[name].get(method, {})
            curve(methods[method], scan.few(), 0.0, **chosen)  # so that imports are not timed
            results.setdefault(name, {})[method] = curve(
                methods[method], scan, args.seconds, **chosen
            )
            record.write_text(json.dumps(results))
    plot(results, args.out / "scans.png")
    print(machine(torch.device("cpu")))
    header = ["Scan", *PEERS, "torchpr", "Best peer gets there in", "torchpr in", "Sooner by"]
    raced = {name: c for name, c in results.items() if "torchpr" in c and len(c) > 1}
    table(header, (summary(name, curves) for name, curves in raced.items()))


if __name__ == "__main__":
    main()
