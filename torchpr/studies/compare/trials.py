"""The problems of a comparison: operators, signals and noise, the same for every solver."""

import math
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

import torchpr as pr
from torchpr.experiment.results import well_lit
from torchpr.limits import require_memory
from torchpr.phantoms import complex_object
from torchpr.running.imports import import_object
from torchpr.running.seeds import generator_for
from torchpr.studies.compare.scores import Trials
from torchpr.studies.compare.settings import Comparison, Run

Shape = tuple[int, ...]

_WORKING_FIELDS = 10  # complex arrays of b's shape, in a solve


def _gaussian(shape: Shape, ratio: float, generator: Generator, real: bool = False) -> pr.Operator:
    d = math.prod(shape)
    return pr.GaussianMatrix(max(1, round(ratio * d)), d, real=real, generator=generator)


def _masks(shape: Shape, ratio: float, generator: Generator, kind: Any) -> pr.Operator:
    if ratio % 1:
        raise ValueError(f"With masks a ratio is their number, so it cannot be {ratio:g}")
    return pr.CodedDiffraction.random(shape, int(ratio), kind=kind, generator=generator)


def _noise(shape: Shape, generator: Generator, dtype: torch.dtype) -> Tensor:
    return torch.randn(shape, dtype=dtype, generator=generator)


def _sample(shape: Shape, generator: Generator) -> Tensor:
    if len(shape) != 2:
        raise ValueError(f"signal: sample makes pictures, and this signal has the shape {shape}")
    return complex_object(shape, generator, kind="related")


OPERATORS: dict[str, Callable[..., Any]] = {
    "gaussian": _gaussian,
    "real_gaussian": partial(_gaussian, real=True),
    "masks": partial(_masks, kind="octanary"),
    "phase_masks": partial(_masks, kind="phase"),
}
SIGNALS: dict[str, Callable[..., Any]] = {
    "complex": partial(_noise, dtype=torch.complex128),
    "real": partial(_noise, dtype=torch.float64),
    "sample": _sample,
}


def named(what: str, name: str, ours: Mapping[str, Callable[..., Any]]) -> Callable[..., Any]:
    """One of `ours`, by its name in any letter case, or the user's own by its import path."""
    if ":" in name:
        if not callable(found := import_object(name)):
            raise ValueError(f"{what} {name} must be a class or a function")
        return found
    spelled = {known.lower(): known for known in ours}
    if name.lower() in spelled:
        return ours[spelled[name.lower()]]
    near = get_close_matches(name.lower(), spelled, n=1)
    advice = f"did you mean {spelled[near[0]]!r}?" if near else f"choose from {', '.join(ours)}"
    raise ValueError(f"unknown {what} {name!r}; {advice} (your own is named as mine.py:Name)")


def stream(config: Run, *names: object) -> Generator:
    """Random numbers that depend on the seed and `names` alone, not on what else is run."""
    return generator_for(config.seed, *names, order="big")


def batches(trials: int, size: int) -> list[range]:
    """The numbers of the trials, `size` at a time."""
    return [range(trials)[first : first + size] for first in range(0, trials, size)]


def add_noise(b: Tensor, noise: str, snr: float, generator: Generator) -> tuple[Tensor, Tensor]:
    """Noisy intensities with ‖b‖²/E‖noise‖² = `snr` dB for each item, and their variances."""
    axes = tuple(range(1, b.ndim))
    power = b.square().mean(axes, keepdim=True) / 10 ** (snr / 10)
    if noise == "gaussian":
        return pr.noise.Gaussian(power.sqrt(), generator=generator)(b), power.expand_as(b)
    photons = b.mean(axes, keepdim=True) / power
    return pr.noise.Poisson(photons, generator=generator)(b), b / photons


def draw(config: Comparison, ratio: float, snr: float | None) -> Iterator[Trials]:
    """Each batch of trials, with an operator of its own."""
    values = ratio * math.prod(config.shape) * min(config.batch, config.trials)
    require_memory(
        _WORKING_FIELDS * config.dtype.itemsize * values,
        f"A batch of signals of shape {tuple(config.shape)} at a ratio of {ratio:g}",
        "Lower batch or shape.",
        config.device,
    )
    for numbers in batches(config.trials, config.batch):
        op = _operator(config, ratio, numbers[0])
        x = torch.stack([_signal(config, op, number) for number in numbers])
        with torch.no_grad():
            b = op(x)
        if not (b.isfinite().all() and b.flatten(1).any(1).all()):
            raise ValueError(f"{config.signal} through {config.operator} is dark or not finite")
        if snr is not None:
            generator = stream(config, "noise", ratio, snr, numbers[0])
            noisy, _ = add_noise(b.cpu().double(), config.noise, snr, generator)
            b = noisy.to(b.device, b.dtype)
        yield Trials(op, x, b, well_lit(op) if config.instrument else None)


def call(name: str, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call what the user has named, and report arguments that it refuses as bad input."""
    try:
        return function(*args, **options)
    except TypeError as error:
        raise ValueError(f"{name} cannot be called as `compare` calls it: {error}") from None


def _operator(config: Comparison, ratio: float, number: int) -> pr.Operator:
    if config.instrument:
        return config.own_operator().to(config.device)
    make, generator = named("operator", config.operator, OPERATORS), stream(config, ratio, number)
    op = call(config.operator, make, tuple(config.shape), ratio, generator)
    if not isinstance(op, pr.Operator) or op.batch_shape:
        raise ValueError(f"{config.operator} must return one torchpr Operator, with no batch axes")
    return op.to(config.device, config.dtype.to_real())


def _signal(config: Comparison, op: pr.Operator, number: int) -> Tensor:
    make, shape = named("signal", config.signal, SIGNALS), tuple(op.signal_shape)
    x = call(config.signal, make, shape, stream(config, "signal", number))
    if not isinstance(x, Tensor) or x.shape != shape:
        raise ValueError(f"{config.signal} must return a tensor of shape {shape}")
    return x.to(config.device, config.dtype if x.is_complex() else config.dtype.to_real())
