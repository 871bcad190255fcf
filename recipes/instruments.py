"""Training through instruments, whose errors are not white.

A microscope leaves out the finest detail, and a hologram swaps phase for absorption. So the solver
runs on simulated frames of a few crops, and every other step of it gives a loss.
"""

import itertools
from collections.abc import Iterator

import torch
from crops import CROP, Crops
from torch import Tensor
from torch.utils._pytree import tree_map_only

import torchpr as pr
from torchpr.functional import abs2
from torchpr.priors.network import DenoisingNetwork
from torchpr.running.seeds import generator_for
from torchpr.solvers.methods.expectation_consistent import ExpectationConsistent
from torchpr.tensors import blur
from torchpr.training.evaluation.raster import scan
from torchpr.training.evaluation.settings import read_config

OBJECTS = 4
SETTLING, PAIRS = (
    2,
    3,
)  # steps without a graph, which forget the start; then pairs with a graph
PHOTONS = (3, 300)  # the range of their mean, for a pixel
LOSS_FLOOR = 0.1  # of the batch's mean error: keeps flat crops from drowning out the rest


def rehearsals(network: DenoisingNetwork, crops: Crops, first: int) -> Iterator[Tensor]:
    """Losses without end. The weights may change between them."""
    for number in itertools.count(first):
        generator = generator_for("rehearsal", number)
        kind, real = TURNS[number % len(TURNS)]
        op, x = kind(generator), crops.batch(OBJECTS, real, generator)
        solver = ExpectationConsistent(op, pr.priors.Learned(weights=network), real=real)
        with torch.no_grad():
            # The solver's own start would cost more than all the steps.
            problem, start = solver.prepare(exposed(op(x), generator), blur(blur(x)))
            state = solver.begin(problem, start)
            for index in range(SETTLING):
                state = solver.step(problem, state, index)
        seen = 1 if state.coverage.spectral else state.coverage.light / state.coverage.typical()
        for _ in range(PAIRS):
            state = tree_map_only(Tensor, Tensor.detach, state)
            state = solver.step(problem, solver.step(problem, state, 1), 1)
            error = (seen * abs2(state.x - in_phase(x / problem.scale, state.x))).mean((1, 2))
            yield (error + LOSS_FLOOR * error.detach().mean()).log().mean()


@torch.no_grad()
def in_phase(x: Tensor, estimate: Tensor) -> Tensor:
    """x with the coarse phase of the estimate, which is beyond a denoiser's reach."""
    overlap = estimate * x.conj()
    for _ in range(60):  # a Gaussian of 6 pixels
        overlap = blur(overlap)
    return x * overlap.sgn()


def exposed(intensity: Tensor, generator: torch.Generator) -> Tensor:
    least, most = PHOTONS
    mean = intensity.flatten(1).mean(1).view(-1, *[1] * (intensity.ndim - 1)).clamp_min(1e-6)
    photons = least * (most / least) ** torch.rand(mean.shape, generator=generator) ** 1.5 / mean
    return torch.poisson(photons * intensity, generator) / photons


def microscope(generator: torch.Generator) -> pr.Operator:
    na, height, leds = torch.rand(3, generator=generator).tolist()
    side = 3 if leds < 0.25 else 5
    changes = [
        f"frame=[{CROP // 2}, {CROP // 2}]",
        f"instrument.na={0.08 + 0.04 * na}",
        f"instrument.height={60 + 40 * height} mm",
        f"instrument.grid.shape=[{side}, {side}]",
    ]
    return read_config("fourier-ptychography", changes).operator((CROP, CROP))


def holograms(generator: torch.Generator) -> pr.Operator:
    count, nearest = torch.rand(2, generator=generator).tolist()
    distances = ", ".join(f"{(50 + 100 * nearest) * 2.2**k} um" for k in range(2 + int(2 * count)))
    return read_config("holography", [f"instrument.distance=[{distances}]"]).operator((CROP, CROP))


def raster(generator: torch.Generator) -> pr.Operator:
    return scan(4, 8, 24) if torch.rand((), generator=generator) < 0.5 else scan(3)


def masks(generator: torch.Generator) -> pr.Operator:
    count = int(torch.randint(1, 4, (), generator=generator))
    return pr.CodedDiffraction.random((CROP, CROP), count, kind="phase", generator=generator)


# Instruments in turn, and whether the object is real. The microscope has the most to teach.
TURNS = (
    (microscope, False), (holograms, False), (microscope, False), (raster, False),
    (microscope, False), (holograms, False), (microscope, True), (microscope, False), (masks, True),
)  # fmt: skip
