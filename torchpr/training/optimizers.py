"""Muon for the convolutions, Adam for the rest, and the schedule that they share."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchpr.training.settings import Training

_NARROW = 16  # Muon suits hidden layers; one with this few inputs or outputs is left to Adam


class Optimizers:
    """Updates a network, and keeps its optimisers' state as plain named tensors."""

    def __init__(self, network: nn.Module, settings: Training) -> None:
        self.settings = settings
        self.parameters = {name: p for name, p in network.named_parameters() if p.requires_grad}
        trained = self.parameters.values()
        hidden = [
            p for p in trained if p.ndim == 2 and min(p.shape) > _NARROW and not p.is_complex()
        ]
        rest = [p for p in trained if all(p is not other for other in hidden)]
        betas, decay = (0.9, 0.99), settings.weight_decay
        self.each: list[torch.optim.Optimizer] = []
        if rest:
            self.each.append(torch.optim.Adam(rest, betas=betas, foreach=True))
        if hidden and settings.optimizer == "muon":
            self.each.append(
                torch.optim.Muon(
                    hidden, weight_decay=decay, momentum=0.9, adjust_lr_fn="match_rms_adamw"
                )
            )
        elif hidden:
            self.each.append(torch.optim.AdamW(hidden, betas=betas, weight_decay=decay))

    def rate(self, step: int) -> float:
        """A linear rise, a plateau, and a linear fall over the last `decay` of the steps."""
        settings = self.settings
        rising = (step + 1) / max(settings.warmup, 1)
        falling = (settings.steps - step) / max(settings.decay * settings.steps, 1)
        return settings.rate * min(rising, 1, falling)

    def update(self, step: int) -> None:
        for optimizer in self.each:
            optimizer.param_groups[0]["lr"] = self.rate(step)
            optimizer.step()
            optimizer.zero_grad()

    def state(self) -> dict[str, Tensor]:
        return {
            f"{name}/{key}": value
            for optimizer in self.each
            for name, parameter in self.parameters.items()
            for key, value in optimizer.state.get(parameter, {}).items()
        }

    def load(self, tensors: Mapping[str, Tensor]) -> None:
        by_parameter: dict[Tensor, dict[str, Tensor]] = {}
        for path, value in tensors.items():
            name, key = path.split("/")
            by_parameter.setdefault(self.parameters[name], {})[key] = value
        for optimizer in self.each:
            own = enumerate(optimizer.param_groups[0]["params"])
            state = {k: by_parameter[p] for k, p in own if p in by_parameter}
            optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
