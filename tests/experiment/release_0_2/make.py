"""How the files in this folder were made. Run it with torchpr 0.2.0, and with no later one.

Each folder has frames, a config, the checkpoint after 10 steps, and the result of resuming that
checkpoint up to step 15.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import torch
import yaml

import torchpr as pr
from torchpr.cli import main


def make(name, op, instrument, solver, **arrays):
    folder = Path(__file__).parent / name
    folder.mkdir(exist_ok=True)
    x = torch.exp(0.4j * torch.randn(op.signal_shape) - 0.1 * torch.rand(op.signal_shape))
    frames = torch.poisson(2000 * op(x)).numpy().astype(np.uint16)
    np.savez_compressed(folder / "frames.npz", frames=frames, **arrays)
    config = {"instrument": instrument, "solver": solver | {"tol": 0.0}}
    config |= {"frames": {"key": "frames"}, "output": {"resolution": False}}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    with tempfile.TemporaryDirectory() as out:
        command = ["reconstruct", f"{folder}/frames.npz", f"--config={folder}/config.yaml"]
        assert main([*command, f"--out={out}", "--set=solver.max_steps=10"]) == 0
        shutil.copy(f"{out}/checkpoint.npz", folder)
        assert main([*command, f"--out={out}", "--set=solver.max_steps=15", "--resume"]) == 0
        shutil.copy(f"{out}/result.npy", folder)


if __name__ == "__main__":
    torch.manual_seed(0)
    optics = {"wavelength": 1e-10, "distance": 0.8, "pixel": 1e-4}
    positions = 1e-7 * (torch.cartesian_prod(*[torch.arange(5.0)] * 2) * 2 + torch.rand(25, 2))
    probe = torch.randn(8, 8, dtype=torch.complex64)
    op = pr.Ptychography(probe, positions, **optics)
    scan = {"kind": "ptychography", "regime": "far", "centered": False, **optics}
    scan |= {"positions": {"key": "positions", "unit": "m"}, "probe": {"key": "probe"}}
    known = {"positions": positions, "probe": probe + 0.1 * torch.randn_like(probe)}
    unknowns = ["probe", "positions", "gains", "background"]
    make("MinibatchPIE", op, scan | {"refine": unknowns}, {"batch": 12}, **known)
    make("refine", op, scan | {"refine": unknowns[:2]}, {"batch": "all"}, **known)
    make("AlternatingGradient", op, scan, {"batch": "all"}, positions=positions, probe=probe)
