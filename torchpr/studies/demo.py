"""The demo: simulate coded diffraction of a photograph and recover it."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from matplotlib.figure import Figure
from pydantic import Field
from torch import Tensor
from torch.nn import functional

import torchpr as pr
from torchpr.io.atomic import atomic_path
from torchpr.io.images import read_image
from torchpr.limits import require_memory
from torchpr.monitor import TensorBoard
from torchpr.monitor.pictures import log_picture
from torchpr.running.config import Config, Settings
from torchpr.running.devices import usable_device
from torchpr.running.folder import CONFIG, Destination, Output
from torchpr.running.messages import log
from torchpr.running.seeds import seeded_with

_ARRAYS_IN_A_SOLVE = 8  # complex arrays of b's shape, with room for the logging


class PictureSettings(Settings):
    grey: bool = False
    max_side: int | None = Field(default=1024, ge=1)


class MeasurementSettings(Settings):
    num_masks: int = Field(default=6, ge=1, le=1_000_000)
    kind: Literal["octanary", "phase"] = "octanary"
    photons: float | None = Field(default=None, gt=0, le=1e12)
    seed: int = Field(default=0, ge=0, lt=2**63)


class SolverSettings(Settings):
    noise: Literal["general", "shot", "gaussian", "robust"] = "general"
    start: Literal["auto", "spectral", "paper", "flat", "random"] = "auto"
    real: bool = False
    tol: float = Field(default=1e-6, ge=0)
    max_steps: int = Field(default=5000, ge=1)


class DemoConfig(Config):
    """The settings that configs/demo.yaml describes."""

    picture: PictureSettings = PictureSettings()
    measurement: MeasurementSettings = MeasurementSettings()
    solver: SolverSettings = SolverSettings()
    precision: Literal["single", "double"] = "single"
    device: str = "cpu"


class Demo(NamedTuple):
    truth: Tensor
    result: pr.Result
    summary: str


def demo(
    image: Path, config: DemoConfig, destination: Destination, *, progress: bool = False
) -> Demo:
    """Measure the picture, recover it, and draw both."""
    x = _load_picture(image, config)
    op, b = _measure(x, config.measurement)
    solver = config.solver
    layer = pr.AlternatingGradient(op, noise=solver.noise, start=solver.start, real=solver.real)
    with destination.claim("demo", ["demo.png", CONFIG], inputs=[image]) as out:
        return _recover(layer, b, x, image.name, config, out, progress)


def _recover(
    layer: pr.Solver,
    b: Tensor,
    x: Tensor,
    name: str,
    config: DemoConfig,
    out: Output,
    progress: bool,
) -> Demo:
    log.info(
        f"{name}: {x.shape[2]}x{x.shape[1]}, {'RGB' if len(x) == 3 else 'grey'}, "
        f"{config.measurement.num_masks} {config.measurement.kind} masks"
    )

    out.write_config(config.to_yaml())
    writer = out.board({"solve/config": f"# {name}\n{config.to_yaml()}"})
    with writer, seeded_with(config.measurement.seed + 1, b.device):  # for a random start
        watch = _Watch(TensorBoard(writer, truth=x, rgb=len(x) == 3))
        began = time.perf_counter()
        result = layer.solve(
            b,
            tol=config.solver.tol,
            max_steps=config.solver.max_steps,
            progress=progress,
            callback=watch,
        )
        seconds = time.perf_counter() - began - watch.seconds
    steps = int(result.steps.max())
    _draw(out / "demo.png", x, b, watch.start, result.x, steps)

    lines = {
        "error": f"{_error(result.x, x):.1e} (relative, up to each channel's global phase)",
        "steps": f"{steps} ({_outcome(result)})",
        "time": f"{seconds:.2f} s (start included, logging not)",
        "picture": out / "demo.png",
    }
    return Demo(x, result, out.summary(lines))


def _load_picture(path: Path, config: DemoConfig) -> Tensor:
    device = usable_device(config.device, config.precision)
    dtype = torch.float64 if config.precision == "double" else torch.float32
    x = read_image(path, grey=config.picture.grey, dtype=dtype)
    height, width = x.shape[1:]
    limit = config.picture.max_side
    if limit is not None and max(height, width) > limit:
        size = [max(1, round(side * limit / max(height, width))) for side in (height, width)]
        x = functional.interpolate(x[None], size, mode="bilinear", antialias=True)[0]
        log.info(f"Shrunk from {width}x{height}; --set picture.max_side=null keeps the full size.")
    require_memory(
        _ARRAYS_IN_A_SOLVE * 2 * dtype.itemsize * x.numel() * config.measurement.num_masks,
        f"Solving for {x.shape[2]}x{x.shape[1]} pixels with {config.measurement.num_masks} masks",
        "Lower picture.max_side or measurement.num_masks.",
        device,
    )
    return x.to(device)


def _measure(x: Tensor, settings: MeasurementSettings) -> tuple[pr.CodedDiffraction, Tensor]:
    generator = torch.Generator().manual_seed(settings.seed)
    op = pr.CodedDiffraction.random(
        x.shape[1:],
        settings.num_masks,
        kind=settings.kind,
        generator=generator,
        dtype=x.dtype,
        device=x.device,
    )
    b = op(x)
    if settings.photons is not None and b.any():
        noise = pr.noise.Poisson(settings.photons / b.mean().item(), generator=generator)
        b = noise(b.cpu().double()).to(b)
    return op, b


class _Watch:
    """Passes steps on to TensorBoard, keeps the start, and counts the time that logging takes."""

    start: Tensor

    def __init__(self, board: TensorBoard) -> None:
        self.board = board
        self.seconds = 0.0

    def __call__(self, step: pr.Step) -> None:
        if step.index == 0:
            self.start = step.x.clone()
        self._timed(self.board, step)

    def finish(self, step: pr.Step) -> None:
        self._timed(self.board.finish, step)

    def _timed(self, log: Callable[[pr.Step], None], step: pr.Step) -> None:
        began = time.perf_counter()
        log(step)
        self.seconds += time.perf_counter() - began


def _error(x_hat: Tensor, x: Tensor) -> float:
    """The error of the whole picture, so that an empty channel does not divide by zero."""
    return pr.relative_error(pr.align(x_hat, x), x, dim=(0, 1, 2)).item()


def _outcome(result: pr.Result) -> str:
    if result.converged.all():
        return "converged"
    statuses = ", ".join(sorted(set(result.status)))
    return f"NOT converged: {statuses}; raise measurement.num_masks or solver.max_steps"


def _draw(path: Path, x: Tensor, b: Tensor, start: Tensor, x_hat: Tensor, steps: int) -> None:
    panels = [
        ("Truth", x),
        ("One pattern, log scale", log_picture(torch.fft.fftshift(b[0, 0]))),
        (f"Start: error {_error(start, x):.2f}", pr.align(start, x).real),
        (f"{steps} steps: error {_error(x_hat, x):.1e}", pr.align(x_hat, x).real),
    ]
    aspect = min(max(x.shape[1] / x.shape[2], 0.1), 3)
    figure = Figure(figsize=(11, 2.65 * aspect + 0.55), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        rgb = picture.expand(3, -1, -1).nan_to_num().clamp(0, 1)
        axes.imshow(rgb.permute(1, 2, 0).cpu().numpy())
        axes.set_title(title)
        axes.set_axis_off()
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=100)
