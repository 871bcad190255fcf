"""Shrinkwrap on simulated crystals and on a measured Bragg peak, beside cohere-core.

docs/benchmarks/volumes.md says where the peak is published. Without cohere-core, which the `bench`
extra installs, its rows are left out.
"""

import contextlib
import importlib.util
import io
import itertools
import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from measure import machine, options, seconds, table
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments.diffraction import coherence_blur

CPU = torch.device("cpu")
FINE = 3  # samples of a simulated crystal in each voxel, so that its facets lie between the voxels

# That of example_workspace/scan_54 in cohere-ui.
RECIPE = {
    "algorithm_sequence": "3*(20*ER+180*HIO)+20*ER",
    "hio_beta": 0.9,
    "initial_support_area": [0.5, 0.5, 0.5],
    "shrink_wrap_trigger": [1, 1],
    "shrink_wrap_type": "GAUSS",
    "shrink_wrap_threshold": 0.1,
    "shrink_wrap_gauss_sigma": 1.0,
    "twin_trigger": [2],
    "twin_halves": [0, 0],
}
PARTIAL_COHERENCE = {
    "algorithm_sequence": "20*ER+180*HIO+2*(20*ERpc+180*HIOpc)+20*ERpc",
    "pc_interval": 50,
    "pc_LUCY_iterations": 20,
    "pc_LUCY_kernel": [16, 16, 16],
}
FAINTEST = 2  # counts, up to which that recipe sets a pixel to 0


class Scene(NamedTuple):
    strain: float  # radians from the lowest phase in the crystal to the highest
    photons: float
    blur: float = 0.0  # pixels, the σ of partial coherence


SCENES = {
    "strained": Scene(3.0, 1e8),
    "dim": Scene(3.0, 1e6),
    "blurred": Scene(3.0, 1e8, 0.6),
    "strained-6": Scene(6.0, 1e8),
    "strained-12": Scene(12.0, 1e8),
}


def simulated(scene: Scene, size: int, seed: int) -> tuple[Tensor, Tensor]:
    """Counts with the peak in the middle, and the crystal at the resolution that they hold.

    The crystal has {100} and {111} facets at random distances, and is turned at random. Its phase
    is a random polynomial of the second and third degree.
    """
    random = np.random.default_rng(seed)
    line = np.linspace(-1, 1, FINE * size // 2, endpoint=False)
    r = np.stack(np.meshgrid(line, line, line, indexing="ij"), -1)
    r = r @ Rotation.random(random_state=seed).as_matrix()
    corners = np.array([*itertools.product((-1, 1), repeat=3)]) / 3**0.5
    normals = np.concatenate([np.eye(3), -np.eye(3), corners])
    inside = (r @ normals.T < random.uniform(0.4, 0.65, len(normals))).all(-1)
    terms = [c for n in (2, 3) for c in itertools.combinations_with_replacement(range(3), n)]
    phase = sum(random.normal() * r[..., term].prod(-1) for term in terms)
    crystal = inside * np.exp(1j * scene.strain * phase / np.ptp(phase[inside]))

    frequencies = np.arange(size) - size // 2
    waves = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(len(line))) / (FINE * size))
    field = np.einsum("ai,bj,ck,ijk->abc", waves, waves, waves, crystal, optimize=True)
    field *= scene.photons**0.5 / np.linalg.norm(field)
    counts = random.poisson(ndimage.gaussian_filter(np.abs(field) ** 2, scene.blur))
    truth = np.fft.ifftn(np.fft.ifftshift(field))
    return torch.from_numpy(counts).float(), torch.from_numpy(truth).cfloat()


def shrinkwrap(b: Tensor, seed: int, *, blur: bool = True) -> pr.Result:
    """What `reconstruct` does: an outer bound of half the pattern, and by default a fitted blur."""
    bound = torch.ones([n // 2 for n in b.shape])
    detector = coherence_blur(3) if blur else None
    op = pr.OversampledFourier(bound, b.shape, centered=True, blur=detector)
    return pr.Shrinkwrap(op, seed=seed).solve(b)


def cohere(b: Tensor, seed: int, *, library: str, settings: dict[str, Any]) -> Tensor:
    """One run from a random start, which on NumPy is seeded by the clock."""
    from cohere_core.controller.phasing import create_rec

    torch.manual_seed(seed)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        scipy.fft.set_workers(torch.get_num_threads()),
        np.errstate(divide="ignore", invalid="ignore"),
    ):
        np.save(f"{folder}/data.npy", torch.where(b > FAINTEST, b, 0).sqrt().numpy())
        worker = create_rec(RECIPE | settings, f"{folder}/data.npy", library, -1, debug=True)
        worker.iterate()
    return torch.as_tensor(worker.ds_image).cfloat().conj()  # its transform has the other sign


METHODS: dict[str, Callable[[Tensor, int], pr.Result | Tensor]] = {
    "torchpr": shrinkwrap,
    "torchpr-coherent": partial(shrinkwrap, blur=False),
}
if importlib.util.find_spec("cohere_core"):
    METHODS |= {
        "cohere": partial(cohere, library="np", settings=PARTIAL_COHERENCE),
        "cohere-coherent": partial(cohere, library="np", settings={}),
        "cohere-coherent-torch": partial(cohere, library="torch", settings={}),
    }


def distance(first: pr.Result | Tensor, second: pr.Result | Tensor, shape: torch.Size) -> float:
    """Between two crystals of unit norm, after the best shift, global phase and twin."""
    crystals = (each.x if isinstance(each, pr.Result) else each for each in (first, second))
    whole = (torch.fft.ifftn(torch.fft.fftn(x, shape)) / x.norm() for x in crystals)
    return pr.twin_error(*whole, dim=(0, 1, 2), subpixel=True).item()


def spread(values: list[float]) -> str:
    return f"{statistics.median(values):.3f} ({min(values):.3f} to {max(values):.3f})"


def on_simulated(method: str, scene: Scene, size: int, runs: int) -> Iterator[str]:
    errors, statuses = [], []
    for seed in range(runs):
        b, truth = simulated(scene, size, seed)
        found = METHODS[method](b, seed)
        errors.append(distance(found, truth, b.shape))
        statuses += [found.status] if isinstance(found, pr.Result) else []
    yield spread(errors)
    yield ", ".join(f"{statuses.count(each)} {each}" for each in sorted(set(statuses)))


def on_measured(method: str, b: Tensor, runs: int) -> Iterator[str]:
    jobs = (partial(METHODS[method], b, seed) for seed in range(runs))
    times, crystals = zip(*(seconds(job, CPU) for job in jobs), strict=True)
    yield spread([distance(*pair, b.shape) for pair in itertools.combinations(crystals, 2)])
    yield f"{statistics.median_low(times):.2f} s"


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("peak", type=Path, nargs="?", help="bragg.npz; without it, simulations")
    parser.add_argument("--runs", type=int, default=4, help="crystals, or runs on the peak")
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=list(SCENES))
    args = parser.parse_args()
    warnings.simplefilter("ignore", pr.ConvergenceWarning)
    print(machine(CPU))
    if args.peak:
        frames = pr.load(args.peak, "bragg").read()
        if not frames.valid.all():
            parser.error("cohere-core takes no mask, and this peak has bad pixels")
        rows = ([name, *on_measured(name, frames.intensity, args.runs)] for name in args.only)
        table(["Method", "Between two runs", "Time of a run"], rows)
        return
    size, runs, cases = 64, args.runs, [*itertools.product(args.only, args.scenes)]
    if args.quick:
        size, runs, cases = 24, 1, [("torchpr-coherent", "strained")]
    rows = ([name, each, *on_simulated(name, SCENES[each], size, runs)] for name, each in cases)
    table(["Method", "Crystal", "Error", "Statuses"], rows)


if __name__ == "__main__":
    main()
