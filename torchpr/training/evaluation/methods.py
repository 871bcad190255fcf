"""What `--method` can name: networks, solvers, two baselines, and the user's own code."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchpr as pr
from torchpr.functional import sqrt
from torchpr.running.config import suggest
from torchpr.running.imports import SOLVER_CLASSES, call
from torchpr.running.seeds import generator_for
from torchpr.training.checkpoints import WEIGHTS
from torchpr.training.evaluation.settings import EvaluateConfig
from torchpr.training.models import stored_tensors
from torchpr.weights.archive import read_archive

Method = Callable[[pr.Operator], Callable[[Tensor], Tensor]]

_SPECIAL = ("ZernikeFit", "MinibatchPIE", "Shrinkwrap")  # each takes only one kind of operator
SOLVERS = {name.lower(): kind for name, kind in SOLVER_CLASSES.items() if name not in _SPECIAL}
TV_WEIGHTS = [0.004 * 2 ** (k / 2) for k in range(15)]  # up to 0.5
_TV_STEPS, _MOST_STEPS = 100, 10**9
_HIO_STARTS, _HIO_TRIAL_STEPS, _HIO_STEPS = 50, 50, 1000  # as in Metzler et al., 2018


class Choice(NamedTuple):
    """A method and its options, as `torchpr evaluate --help` describes them."""

    method: str = "pretrained"
    steps: int | None = None
    noise: str | None = None
    views: int | None = None
    weights: Path | None = None


def choose(choice: Choice, config: EvaluateConfig) -> list[Method]:
    """The method; or its variants, if it is a baseline that is to count with its best one."""
    if (choice.steps or 0) > _MOST_STEPS:
        raise ValueError(f"--steps should be at most {_MOST_STEPS:,}")
    name, path, real = choice.method.lower(), Path(choice.method).expanduser(), config.real

    def options(*allowed: str) -> dict[str, Any]:
        keys = ("steps", "noise", "views", "weights")
        given = {key: value for key in keys if (value := getattr(choice, key)) is not None}
        if given.get("noise") == "camera":
            given["noise"] = pr.noise.Camera()
        if extra := sorted(set(given) - set(allowed)):
            raise ValueError(f"--{extra[0]} does not apply to {choice.method}; leave it out")
        return given

    known: dict[str, Any] = {"real": real}
    if real and not config.instrument:
        known["start"] = "flat"
    chosen: dict[str, Any]
    if name in SOLVERS:
        kind: Any = SOLVERS[name]
        default = {"noise": "shot"} if kind is pr.AlternatingGradient else {}
        chosen = default | options("steps", "noise")
        return [partial(kind, **known, **chosen)]
    if name == "tv":
        chosen = {**known, "noise": "shot", "steps": _TV_STEPS, **options("steps", "noise")}
        priors = map(pr.priors.TotalVariation, TV_WEIGHTS)
        return [partial(pr.AlternatingGradient, prior=prior, **chosen) for prior in priors]
    if name == "hio":
        chosen = options("steps")
        return [lambda op: partial(_best_of_many_starts, op, real=real, **chosen)]
    if name == "pretrained" or path.exists():
        chosen = options("views") | ({} if real else {"real": False})
        weights = None if name == "pretrained" else _weights(path)
        if weights and ":" in (design := read_archive(weights).header["model"]["design"]):
            raise ValueError(  # a stored file never chooses code to run
                f"{path} holds your own model; pass --method {design} --weights {path}"
            )
        return [partial(pr.pretrained, weights=weights, **chosen)]
    if ":" in name:
        return [partial(_own, choice.method, **options("weights"))]
    advice = suggest(name, ["pretrained", "tv", "hio", *SOLVERS])
    raise ValueError(f"--method {choice.method} is neither a file nor a method; {advice}")


def _weights(path: Path) -> Path:
    return path / WEIGHTS if path.is_dir() else path


def _own(path: str, op: pr.Operator, weights: Path | None = None) -> Callable[[Tensor], Tensor]:
    archive = None if weights is None else read_archive(_weights(weights.expanduser()))
    model = call(path, op, **(archive.header.get("options", {}) if archive else {}))
    if not callable(model) or (archive and not isinstance(model, nn.Module)):
        raise ValueError(f"{path} returned {type(model).__name__}, not a module to call on b")
    if archive:
        archive.load("weights", stored_tensors(model, op))
    return model.eval() if isinstance(model, nn.Module) else model


def _best_of_many_starts(op: pr.Operator, b: Tensor, real: bool, steps: int = _HIO_STEPS) -> Tensor:
    """Hybrid input–output: a few steps from each random start, then on from the best fit."""
    prior = pr.priors.NonNegative() if real else None
    solver = partial(pr.HybridInputOutput, op, real=real, prior=prior)
    shape, dtype = (_HIO_STARTS, *op.signal_shape), b.dtype if real else torch.complex64
    starts = torch.rand(shape, dtype=dtype, generator=generator_for("hio")).to(b.device)
    starts = starts * sqrt(b.mean() / op(starts[0]).mean())
    trials = [solver(steps=_HIO_TRIAL_STEPS)(b, start) for start in starts]
    misfits = torch.stack([pr.losses.measurement(op, x, b) for x in trials])
    return solver(steps=steps)(b, trials[int(misfits.argmin())])
