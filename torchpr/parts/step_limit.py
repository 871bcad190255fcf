"""Keeping an optimiser from throwing a learned length away.

Adam moves every parameter by about its learning rate, whatever its unit. A rate that suits a
network, such as 1e-5, moves a position in metres by 10 µm, which can be a hundred pixels. So the
change that follows a backward pass is looked at when the length is next used. If it is far too
large, it is scaled down, and so is every later one: that is a lower learning rate for this length.
Steps of a sound size are left exactly as they are.
"""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torchpr.tensors import readable

_SAFE = 0.05  # of the scale: a step that still learns, and whose jitter does no harm


class StepLimit:
    """Watches one parameter. `scale` is a change in it that the frames clearly show."""

    def __init__(self, name: str, scale: Tensor, parameter: Tensor) -> None:
        self.name, self.scale = name, scale
        self.factor = 1.0  # by which steps are shortened
        self._watched = 0  # the id of the parameter that has our hook
        self._before: tuple[Tensor, int] | None = None  # its value and version at a backward pass
        self.enforce(parameter)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_watched": 0, "_before": None}

    def forget(self) -> None:
        """The next change is not an optimiser's."""
        self._before = None

    def enforce(self, parameter: Tensor) -> None:
        """Shorten the step taken since the last backward pass, if it is too long."""
        if torch.compiler.is_compiling() or not isinstance(parameter, nn.Parameter):
            return
        if self._watched != id(parameter):
            self._before = None
            if parameter.requires_grad and not parameter.is_inference():
                self._watched = id(parameter)
                parameter.register_post_accumulate_grad_hook(self._after_backward)
        if self._before is None or self._before[1] == parameter._version or not readable(parameter):
            return
        before, self._before = self._before[0].to(parameter), None
        step = parameter.detach() - before
        size, scale = step.abs().max().item(), self.scale.item()
        if 0 < scale < self.factor * size:
            self.factor = _SAFE * scale / size
            warnings.warn(
                f"An optimiser moved {self.name} by {size:.2g} in one step, which would throw the "
                f"geometry away: a change of {scale:.2g} is already large. Its steps are now "
                f"scaled by {self.factor:.2g}. To choose the rate yourself, give {self.name} a "
                f"parameter group of its own, with lr={_SAFE * scale:.1g} for Adam. A compiled "
                "layer needs that, since it sees each step before it is scaled.",
                stacklevel=2,
            )
        if self.factor < 1:
            parameter.data.copy_(before + self.factor * step)

    def _after_backward(self, parameter: Tensor) -> None:
        self.enforce(parameter)
        self._before = parameter.detach().clone(), parameter._version
