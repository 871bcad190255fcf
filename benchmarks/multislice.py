"""A thick crystal, simulated by abTEM: torchpr against PtyRAD and Pty-Chi, in time and memory.

Time is CPU time on one thread. Install the peers with the `bench` extra.
"""

import argparse
import contextlib
import itertools
import json
from functools import partial
from pathlib import Path

import torch
from crystal_scans import CRYSTALS, FRAME, Scan, load
from measure import machine, peak_bytes, table
from multislice_peers import ANGSTROM, ptychi, ptyrad
from scan_peers import silence
from scans import CLOSE, TimeIsUp, curve, time_to

import torchpr as pr

CPU, PEERS = torch.device("cpu"), ("PtyRAD", "Pty-Chi")


def torchpr(scan: Scan, seen, *, phase_only=False, max_steps=1000):
    """With its defaults, until it stops by itself."""
    pixel, wavelength = scan.pixel * ANGSTROM, scan.wavelength * ANGSTROM
    op = pr.Ptychography(
        scan.probe,
        scan.positions * pixel,
        wavelength=wavelength,
        distance=1.0,
        pixel=wavelength / (FRAME * pixel),
        centered=True,
        depths=scan.crystal.spacing * ANGSTROM * torch.arange(scan.crystal.slices),
        shape=scan.phase.shape[1:],
        learn="probe",
    )

    def callback(step):
        if step.index:
            seen(lambda: step.x)

    solver = pr.MinibatchPIE(op, prior=pr.priors.PhaseOnly() if phase_only else None)
    x = solver.solve(scan.frames, callback=callback, max_steps=max_steps).x
    seen(lambda: x, last=True)


METHODS = {
    "torchpr": torchpr,
    "torchpr, phase only": partial(torchpr, phase_only=True),
    "PtyRAD": ptyrad,
    "Pty-Chi": ptychi,
}


def memory(name: str, scan: Scan) -> int:
    """The peak of two passes; for torchpr, with the verdict that ends a solve."""
    passes = itertools.count(1)

    def seen(estimate, last=False):
        if name in PEERS and next(passes) == 2:
            raise TimeIsUp

    def job():
        with contextlib.suppress(TimeIsUp), silence():
            METHODS[name](scan, seen, **({} if name in PEERS else {"max_steps": 2}))

    return peak_bytes(job, CPU)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/multislice"))
    parser.add_argument("--crystal", choices=CRYSTALS, default="SrTiO3")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seconds", type=float, default=30, help="of CPU time for each run")
    args = parser.parse_args()
    torch.set_num_threads(1)
    args.out.mkdir(parents=True, exist_ok=True)
    scan, record = load(args.crystal, args.out), args.out / f"{args.crystal}.json"
    runs = json.loads(record.read_text()) if record.exists() else {}  # they add up
    for name in args.methods:
        curve(METHODS[name], scan.few(), 0.0)  # so that imports are not timed
        runs[name] = curve(METHODS[name], scan, args.seconds, spacing=1.15), memory(name, scan)
        torch.set_default_device(None)  # Pty-Chi sets one, which slows every call
        record.write_text(json.dumps(runs))

    bests = {name: min(error for _, error in points) for name, (points, _) in runs.items()}
    peers = [name for name in PEERS if name in runs]
    print(machine(CPU))
    table(
        ["Method", "Least error", *(f"Reaches that of {peer} in" for peer in peers), "Memory"],
        (
            [
                name,
                f"{bests[name]:.3f}",
                *(f"{time_to(points, CLOSE * bests[peer]):.1f} s" for peer in peers),
                f"{size / 1e6:.0f} MB",
            ]
            for name, (points, size) in runs.items()
        ),
    )


if __name__ == "__main__":
    main()
