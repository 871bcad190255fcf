"""Train one network with the truth and one from noisy frames alone, and score both.

python benchmarks/self_supervised.py IMAGES [--steps N] [INSTRUMENT ...]
"""

import argparse
import io
import json
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from statistics import fmean

import numpy as np

import torchpr as pr
from torchpr.cli import main
from torchpr.experiment.simulation import load
from torchpr.running.seeds import generator_for
from torchpr.training.data import Crops
from torchpr.training.protocol import trial
from torchpr.training.settings import TrainConfig

SIDE, RECORDINGS, TESTS = 32, 400, 25
MICROSCOPE = (
    "instrument={kind: fourier_ptychography, wavelength: 532 nm, pixel: 1.8 um, na: 0.1, "
    "grid: {shape: [5, 5], pitch: 4 mm, order: raster}, height: 80 mm, upsampling: 2}"
)
SCAN = {
    "factory": "torchpr.training.evaluation.raster:scan",
    "options": {"count": 4, "frame": 20, "step": 4},
}
INSTRUMENTS = {
    "masks": [f"instrument={json.dumps({'kind': 'python', 'factory': f'{__file__}:masks'})}"],
    "holography": [],
    "ptychography": [f"instrument={json.dumps({'kind': 'python', **SCAN})}", "border=5"],
    "fourier_ptychography": [MICROSCOPE, "frame=[16, 16]"],
}


def masks() -> pr.CodedDiffraction:
    return pr.CodedDiffraction.random((SIDE, SIDE), 4, kind="phase")


def train(out: Path, settings: list[str]) -> Path:
    words = ["train", "holography", "--out", str(out), *(f"--set={each}" for each in settings)]
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        if main(words):
            raise SystemExit(errors.getvalue())
    return out / "weights.npz"


def compare(name: str, args: argparse.Namespace, work: Path) -> list[float]:
    """The mean PSNR of the plain solver, the shipped network and the two that are trained here."""
    shared = [
        *INSTRUMENTS[name],
        "object=unrelated",
        f"training.steps={args.steps}",
        "validation.every=1000000",
        *args.set,
    ]
    known = [*shared, f"data.folder={json.dumps(str(args.images))}", f"validation.images={TESTS}"]
    config = load(TrainConfig, "holography", known, "train")
    op = config.operator((SIDE, SIDE))
    crops = Crops(config, range(RECORDINGS), print, op.signal_shape)
    (work / "frames").mkdir()
    for k, x in enumerate(crops[-1]):
        np.save(work / f"frames/{k}.npy", config.expose(op(x), None, generator_for("frames", k)))
    measured = [*shared, f"data.frames={json.dumps(str(work / 'frames'))}"]
    weights = train(work / "supervised", known), train(work / "self-supervised", measured)

    crops.training = sorted(set(range(len(crops.images.names))) - set(crops.training))
    objects = crops[-2][: 4 * TESTS]  # from the images that neither has seen
    # By `weights=`, so that like the trained networks it has no fit of the coarse phase.
    shipped = pr.pretrained(op, real=False, weights=pr.priors.learned.WEIGHTS)
    methods = [pr.AlternatingGradient(op, noise="shot"), shipped]
    methods += [pr.pretrained(op, weights=each, real=False) for each in weights]
    return [
        fmean(
            trial(m, op, x, None, generator_for("test", k), config)[1]
            for k, x in enumerate(objects)
        )
        for m in methods
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder of at least 50 images")
    parser.add_argument("instruments", nargs="*", default=list(INSTRUMENTS))
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--set", action="append", default=[], help="a setting of both runs")
    args = parser.parse_args()
    print("| Instrument | Plain solver | `pretrained` | Supervised | From frames alone |")
    print("|---|---|---|---|---|")
    for name in args.instruments:
        with tempfile.TemporaryDirectory() as folder:
            scores = compare(name, args, Path(folder))
        print(f"| {name} | " + " | ".join(f"{score:.2f}" for score in scores) + " |", flush=True)
