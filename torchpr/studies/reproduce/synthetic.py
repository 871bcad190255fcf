"""The paper's random signals and measurement models."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

import torchpr as pr
from torchpr.limits import require_memory
from torchpr.studies.compare.trials import stream
from torchpr.studies.reproduce.methods import Reproduction

Model = Literal["gaussian", "masks"]
Signal = Literal["gaussian", "lowpass"]

MODELS = {"gaussian": "Gaussian matrix", "masks": "octanary masks"}
SIGNALS = {"gaussian": "Gaussian signal", "lowpass": "low-pass signal"}


def signal(kind: Signal, d: int, generator: torch.Generator) -> Tensor:
    """x[t] = Σₖ cₖ exp(2πi(k − 1)t/d) over the M lowest frequencies, with random cₖ.

    A low-pass signal has M = d/8 and parts of variance 1; a Gaussian one has M = d and parts of
    variance 1/8. Both have E‖x‖² = d²/4, which matters because the paper's λ is absolute.
    """
    count, variance = (d // 8, 1) if kind == "lowpass" else (d, 1 / 8)
    parts = variance**0.5 * torch.randn(count, 2, dtype=torch.float64, generator=generator)
    spectrum = torch.zeros(d, dtype=torch.complex128)
    spectrum[torch.arange(count) - count // 2] = torch.view_as_complex(parts)
    return torch.fft.ifft(spectrum, norm="forward")


def draw_trials(
    config: Reproduction,
    model: Model,
    kind: Signal,
    d: int,
    ratio: float,
    trials: Sequence[int],
    *,
    shared: bool = False,
) -> tuple[pr.Operator, Tensor]:
    """A signal for each of the numbered trials, and an operator for each unless it is `shared`."""

    def coefficients(trial: int) -> Tensor:
        generator = stream(config, "operator", model, kind, float(ratio), trial)
        if model == "masks":
            op = pr.CodedDiffraction.random(d, int(ratio), generator=generator, dtype=torch.float64)
            return op.masks()
        return torch.randn(round(ratio * d), d, dtype=torch.complex128, generator=generator)

    x = torch.stack([signal(kind, d, stream(config, "signal", kind, trial)) for trial in trials])
    values = coefficients(trials[0]) if shared else torch.stack(list(map(coefficients, trials)))
    x, values = (t.to(config.device, config.dtype) for t in (x, values))
    return pr.CodedDiffraction(values, ndim=1) if model == "masks" else pr.DenseMatrix(values), x


def require_room(config: Reproduction, d: int, ratio: float, *, trials: int, matrices: int) -> None:
    """Refuse a batch of `trials` with that many explicit `matrices` if it cannot fit."""
    require_memory(
        16 * ratio * d * (10 * trials + 4 * d * matrices),
        f"A batch of {trials} trials with d = {d} and N = {ratio:g}d",
        "Lower d, or take fewer trials at a time.",
        config.device,
    )
