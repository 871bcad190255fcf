"""What is learned: a network behind an operator, with a loss and a way to validate it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchpr as pr
from torchpr.networks.designs import solver_of, weights_of
from torchpr.networks.refiner import Refiner
from torchpr.networks.shipped import WEIGHTS
from torchpr.priors import learned
from torchpr.priors.network import DENOISERS
from torchpr.training.models import new_network, seeded, stored_tensors
from torchpr.training.settings import TrainConfig
from torchpr.weights import FOLDER
from torchpr.weights.archive import read_archive


class Report(NamedTuple):
    """The result of validation: a line to print, and what TensorBoard shows, by tag."""

    line: str
    scalars: dict[str, float]
    pictures: dict[str, Tensor]


class Task(nn.Module, ABC):
    """Turns the batch of one step into its loss. All that is random follows from the step."""

    metric: str  # the tag of the score that sums up validation

    def __init__(
        self, config: TrainConfig, places: range, op: pr.Operator, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.config, self.places = config, places
        self.network = new_network(config, op, generator)
        self.op = op

    @abstractmethod
    def forward(self, batch: Any, step: int) -> Tensor:
        """The loss of this process's part of a batch."""

    @abstractmethod
    def validate(self, held_out: list[Any]) -> Report:
        """Score the network on what training never sees."""

    def truth(self, held_out: list[Any]) -> dict[str, Tensor]:
        """Pictures that never change."""
        return {}

    def weights(self) -> dict[str, Tensor]:
        own = self.config.model.own
        return stored_tensors(self.network, self.op) if own else weights_of(self.network)

    def statistics(self) -> dict[str, Tensor]:
        """What the user's model changes without an optimiser, such as batch norm's means."""
        weights = self.weights() if self.config.model.own else {}
        return {name: t for name, t in weights.items() if not isinstance(t, nn.Parameter)}

    def start_from(self, source: str) -> None:
        """Take the weights of a file, or of the shipped network if `source` is "pretrained"."""
        model = self.config.model
        behind_masks = self.config.instrument is None and self.config.real
        refiner = model.design == "refiner" or (behind_masks and model.design not in DENOISERS)
        denoiser = FOLDER / "denoiser-1.npz" if model.design == "denoiser" else learned.WEIGHTS
        shipped = WEIGHTS if refiner else denoiser
        archive = read_archive(shipped if source == "pretrained" else source)
        if not model.own and (stored := archive.header["model"]) != model.description():
            raise ValueError(f"training.start_from: {source} needs `model: {stored}` in the config")
        archive.load("weights", self.weights())

    def swap(self, op: pr.Operator) -> None:
        """Put one of our designs behind other masks."""
        self.op = solver_of(self.network).op = op

    @contextmanager
    def running(self, device: torch.device, step: int) -> Iterator[None]:
        """The precision and the random stream of a training step."""
        training = self.config.training
        with (
            seeded(device, training.seed, "network", step, self.places.start),
            torch.autocast(device.type, torch.bfloat16, training.precision == "bfloat16"),
        ):
            yield

    def step_lengths(self, b: Tensor) -> dict[str, float]:
        """The lengths of the learned data steps, by tag."""
        lengths: list[float] = []
        if isinstance(self.network, Refiner):
            lengths = [step.get_parameter("length").item() for step in self.network.data_steps]
        elif self.config.model.design == "unrolled":
            steps: list[pr.Step] = []
            self.network(b, callback=steps.append)
            lengths = [step.length.item() for step in steps[1:]]
        return {f"step_length/{k}": length for k, length in enumerate(lengths, 1)}
