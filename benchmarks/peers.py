"""solvephase and deepinv on our problems, at their defaults and at the best settings found.

The search for settings sees the truth, and the very data that is timed afterwards, and it stops
each peer at the first iteration that is accurate enough. All of that favours the peer.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import deepinv
import numpy as np
import solvephase
import torch
from deepinv.optim.phase_retrieval import spectral_methods
from torch import Tensor

import torchpr as pr

TARGET = 1e-5
_MOST_ITERATIONS = 300
Settings = dict[str, Any]


class Solvephase:
    """NumPy on the CPU, one signal at a time."""

    name, masks = "solvephase", "octanary"

    def __init__(self, op: Any) -> None:
        backend = solvephase.get_backend("cpu", "single")
        if isinstance(op, pr.DenseMatrix):
            self.op = solvephase.MatrixOperator(op.matrix().cpu().numpy(), backend=backend)
        else:
            self.op = solvephase.CodedDiffractionOperator(op.masks().cpu().numpy(), backend=backend)

    def solve(self, b: Tensor, settings: Settings | None) -> Tensor:
        each = [{}] * len(b)
        if settings is not None:
            each = [{**settings, "iterations": n, "tol": 0} for n in settings["iterations"]]
        found = [
            solvephase.wirtinger(self.op, frames, seed=0, **options).x
            for frames, options in zip(b.cpu().numpy(), each, strict=True)
        ]
        return torch.from_numpy(np.stack(found))

    def tune(self, b: Tensor, x: Tensor) -> Settings | None:
        methods = [("lbfgs", "optimal")]
        if b.numel() < 2**20:  # on larger work, keep to the method that wins the smaller
            methods += [("raf", "optimal"), ("taf", "optimal"), ("raf", "weighted")]
        counts = (10, 20, 30, 40, 50, 60, 80, 100, 130, 160, 200)
        if x[0].numel() > 2**14:
            counts = counts[2:8] if b.numel() < 2**20 else counts[4:8]
        found = (self._fewest(b, x, *method, n) for method, n in itertools.product(methods, counts))
        return _cheapest(
            [s for s in found if s],
            lambda s: len(b) * s["power_iterations"] + 1.3 * sum(s["iterations"]),
        )

    def _fewest(self, b: Tensor, x: Tensor, method: str, init: str, power: int) -> Settings | None:
        settings = {"method": method, "init": init, "power_iterations": power}
        counts = []
        for frames, truth in zip(b.cpu().numpy(), x.cpu(), strict=True):
            hits: list[int] = []

            def watch(
                index: int, guess: Any, _: float, truth: Tensor = truth, hits: list[int] = hits
            ) -> bool:
                if pr.relative_error(torch.as_tensor(guess)[None], truth[None]) < 0.95 * TARGET:
                    hits.append(index)
                return bool(hits)

            solvephase.wirtinger(
                self.op,
                frames,
                seed=0,
                iterations=120,
                tol=0,
                check_every=1,
                callback=watch,
                **settings,
            )
            if not hits:
                return None
            counts.append(hits[0])
        return {**settings, "iterations": counts}


class Deepinv:
    """Its spectral method, then its gradient descent on the amplitude loss, on the whole batch.

    Its start does not whiten, so it gets phase masks. A is scaled to AᴴA ≈ 1, as it expects.
    """

    name, masks = "deepinv", "phase"

    def __init__(self, op: Any) -> None:
        dense = isinstance(op, pr.DenseMatrix)
        self.gain = 1 / op.measurement_shape[0]
        weights = (op.matrix() if dense else op.masks()) * math.sqrt(self.gain)
        self.physics = deepinv_physics(weights, dense=dense)

    def solve(self, b: Tensor, settings: Settings | None) -> Tensor:
        y = b * self.gain
        if settings is None:
            return descent()(y, self.physics, init=self._start(y))
        x = self._start(y, settings["power_iterations"])
        return descent(stepsize=settings["stepsize"], max_iter=settings["iterations"])(
            y, self.physics, init=x
        )

    def tune(self, b: Tensor, x: Tensor) -> Settings | None:
        y, found = b * self.gain, []
        large = x[0].numel() > 2**16
        for power in (40, 60) if large else (15, 20, 30, 40, 60, 80, 120):
            start = self._start(y, power)
            if pr.relative_error(start, x).max() > 1.2:
                continue
            for stepsize in (0.9,) if large else (0.6, 0.75, 0.9):
                guess, one_step = start, descent(stepsize=stepsize, max_iter=1)
                for count in range(1, _MOST_ITERATIONS):
                    guess = one_step(y, self.physics, init=guess)
                    if pr.relative_error(guess, x).max() < 0.95 * TARGET:
                        found.append(
                            {"power_iterations": power, "stepsize": stepsize, "iterations": count}
                        )
                        break
            if found and power >= 2 * found[0]["power_iterations"]:
                break
        return _cheapest(found, lambda s: s["power_iterations"] + 1.8 * s["iterations"])

    def _start(self, y: Tensor, power: int | None = None) -> Tensor:
        # A bounded weighting with a small shift needs far fewer iterations than its default.
        tuned = {"n_iter": power, "preprocessing": lambda t, _: (t - 1) / (t + 1), "lamb": 0.5}
        with torch.random.fork_rng(devices=[y.device] if y.is_cuda else []):
            torch.manual_seed(0)
            x = spectral_methods(y, self.physics, **({} if power is None else tuned))
        size = y.flatten(1).sum(1).sqrt() / x.flatten(1).norm(dim=1)  # it scales a batch as one
        return x * size.view(-1, *[1] * (x.ndim - 1))


def deepinv_physics(weights: Tensor, *, dense: bool = False) -> Any:
    """deepinv's PhaseRetrieval around a matrix, or around masks and an FFT."""
    conjugate = weights.conj().resolve_conj()

    def forward(x: Tensor, **_: Any) -> Tensor:
        return x @ weights.mT if dense else torch.fft.fft2(weights * x[:, None], norm="ortho")

    def adjoint(u: Tensor, **_: Any) -> Tensor:
        u = u.to(weights.dtype)
        return u @ conjugate if dense else (conjugate * torch.fft.ifft2(u, norm="ortho")).sum(1)

    return deepinv.physics.PhaseRetrieval(deepinv.physics.LinearPhysics(forward, adjoint))


def descent(**settings: Any) -> Any:
    return deepinv.optim.GD(data_fidelity=deepinv.optim.AmplitudeLoss(), **settings)


def _cheapest(found: list[Settings], cost: Callable[[Settings], float]) -> Settings | None:
    """The settings with the least work, counted in applications of A and Aᴴ and their upkeep."""
    return min(found, key=cost, default=None)
