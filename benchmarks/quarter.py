"""Reconstruct two measured sets from every fourth frame, and predict the other three.

All the frames first calibrate the instrument, with no prior. Each method then starts afresh.
docs/benchmarks/measured.md says where the files are published.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

import torchpr as pr

FILES = {"bloodsmear": "bloodsmear_green.mat", "siemens_star": "petra.npz"}
WEIGHTS = (0.003, 0.01, 0.03, 0.1)  # of total variation
STEPS = 30


def held_out_residual(op: pr.Operator, b: Tensor, x: Tensor, valid: Tensor) -> float:
    """‖|Ax| − √b‖/‖√b‖ over these pixels."""
    return float(((op(x).sqrt() - b.sqrt()) * valid).norm() / (b.sqrt() * valid).norm())


@torch.no_grad()
def compare(path: Path, name: str) -> None:
    experiment = pr.load(path, name)
    op, (b, valid) = experiment.op, experiment.read()
    pr.MinibatchPIE(op).solve(b, valid=valid, max_steps=STEPS)
    op.requires_grad_(False)
    used = (torch.arange(len(b)) % 4 == 0).view(-1, 1, 1)

    priors = {"no prior": None, "Learned": pr.priors.Learned()}
    priors |= {f"total variation {w}": pr.priors.TotalVariation(w) for w in WEIGHTS}
    methods = {label: pr.AlternatingGradient(op, STEPS, prior=p) for label, p in priors.items()}
    for label, method in {**methods, "pretrained": pr.pretrained(op, real=False)}.items():
        x = method(b, valid=valid & used)
        print(f"{name}, {label}: {held_out_residual(op, b, x, valid & ~used):.4f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"holds {' and '.join(FILES.values())}")
    parser.add_argument("--only", nargs="+", choices=FILES, default=list(FILES))
    args = parser.parse_args()
    for name in args.only:
        compare(args.folder / FILES[name], name)
