"""Reconstruct the measured sets from their shipped configs, and tabulate the fits.

docs/benchmarks/measured.md says where the files are published. The pictures are left in --out.
"""

import argparse
import contextlib
import json
import sys
import time
from pathlib import Path

import torch
from measure import machine, table

from torchpr.cli import main as torchpr

FILES = {
    "bloodsmear": "bloodsmear_green.mat",
    "siemens_star": "petra.npz",
    "far_field_star": "star_far_field.npz",
    "hologram": "experiment_data_USAF.mat",
}
RUNS = {
    "smear": ("bloodsmear",),
    "smear-held-out": ("bloodsmear", "solver.hold_out=10", "output.resolution=false"),
    "star": ("siemens_star",),
    "far-star": ("far_field_star",),
    "hologram": ("hologram",),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"holds {', '.join(FILES.values())}")
    parser.add_argument("--out", type=Path, default=Path("runs/measured"))
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    args = parser.parse_args()
    rows = []
    for name in args.only:
        config, *overrides = RUNS[name]
        command = ["reconstruct", str(args.folder / FILES[config]), "--config", config]
        command += ["--out", str(args.out / name), *(f"--set={each}" for each in overrides)]
        began = time.process_time()
        with contextlib.redirect_stdout(sys.stderr):
            if code := torchpr(command):
                sys.exit(code)
        spent = time.process_time() - began
        report = json.loads((args.out / name / "report.json").read_text())
        fits = [report[key] for key in ("residual", "noise_floor", "held_out_residual")]
        fits = ["" if fit is None else f"{fit:.3f}" for fit in fits]
        size = f"{report['resolution']:.3g}" if report["resolution"] else ""
        rows.append([name, *fits, report["steps"], report["status"], size, f"{spent:.0f} s"])
    print(machine(torch.device("cpu")))
    table(
        ["Run", "Residual", "Noise", "Held out", "Steps", "Status", "Resolution", "CPU time"], rows
    )


if __name__ == "__main__":
    main()
