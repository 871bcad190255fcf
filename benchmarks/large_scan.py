"""The peak memory and the time of `torchpr reconstruct` on a long scan, and on a part of it.

The scan is written to --out first: 2.6 GB by default. Its sample repeats, so that only a few frames
have to be simulated. Each run is a process of its own. Memory is read as Linux reports it.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import yaml
from measure import machine, table

PERIOD = 8  # steps of the scan after which the sample repeats
COMMAND = "import sys, torchpr.cli, torchpr.commands.reconstruct; sys.exit(torchpr.cli.main())"


def write_scan(folder: Path, count: int, size: int) -> None:
    """uint16 frames on a raster whose step is a sixteenth of a frame."""
    generator, step = torch.Generator().manual_seed(0), size // 16
    f = torch.fft.fftfreq(size)
    radius = f[:, None] ** 2 + f**2
    probe = torch.fft.fftshift(torch.fft.ifft2((radius < 0.04) * torch.exp(3j * size * radius)))
    probe *= 8 * size / probe.norm()
    tile = torch.randn(1, PERIOD * step + 4, PERIOD * step + 4, generator=generator)
    x = torch.exp(2j * torch.nn.functional.avg_pool2d(tile, 5, 1)[0]).tile(4, 4)
    cells = np.stack(np.divmod(np.arange(count), math.isqrt(count)), axis=1)
    distinct = {}
    with (folder / "frames.npy").open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (count, size, size)}
        np.lib.format.write_array_header_1_0(file, header)
        for r, c in (cells % PERIOD * step).tolist():
            if (r, c) not in distinct:
                field = torch.fft.fft2(probe * x[r : r + size, c : c + size], norm="ortho")
                counts = torch.poisson(field.abs().square(), generator)
                distinct[r, c] = counts.numpy().astype("<u2")
            file.write(distinct[r, c])
    np.savez(folder / "setup.npz", probe=probe, positions=cells * step)
    instrument = {"kind": "ptychography", "regime": "far", "centered": False, "refine": ["probe"]}
    instrument["positions"] = {"file": "setup.npz", "key": "positions", "unit": "pixel"}
    instrument["probe"] = {"file": "setup.npz", "key": "probe"}
    config = {"frames": {"frame_axis": "first"}, "instrument": instrument}
    (folder / "scan.yaml").write_text(yaml.safe_dump(config))


def usage(*arguments: str) -> tuple[float, float]:
    """The peak memory in GB, and the CPU time, of one run of the command."""
    child = subprocess.Popen([sys.executable, "-c", COMMAND, *arguments], stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"torchpr {' '.join(arguments)} failed")
    return used.ru_maxrss * 1024 / 1e9, used.ru_utime + used.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, nargs="+", default=[2500, 20000])
    parser.add_argument("--size", type=int, default=256, help="of a frame's side")
    parser.add_argument("--out", type=Path, help="a folder with room for the scan")
    parser.add_argument("--set", action="append", default=["solver.max_steps=2"])
    args = parser.parse_args()
    idle, start_up = usage("--version")

    def row(count: int) -> list:
        with tempfile.TemporaryDirectory(dir=args.out) as name:
            write_scan(Path(name), count, args.size)
            files = [f"{name}/frames.npy", f"--config={name}/scan.yaml", f"--out={name}/out"]
            peak, seconds = usage("reconstruct", *files, *(f"--set={each}" for each in args.set))
            residual = json.loads(Path(name, "out/report.json").read_text())["residual"]
            signal = "×".join(map(str, np.load(f"{name}/out/result.npy", mmap_mode="r").shape))
        each = f"{1e3 * (seconds - start_up) / count:.1f} ms"
        file = f"{2e-9 * count * args.size**2:.2f} GB"
        return [count, file, signal, f"{peak - idle:.2f} GB", each, f"{residual:.3f}"]

    print(machine(torch.device("cpu")))
    header = [
        "Frames",
        "File",
        "Signal",
        "Peak above the interpreter",
        "CPU time a frame",
        "Residual",
    ]
    table(header, map(row, args.frames))


if __name__ == "__main__":
    main()
