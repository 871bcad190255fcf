"""What is learned: a network, with the simulated measurement in front of it and its loss."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchpr as pr
from torchpr.commands.protocol import fresh_masks, trial
from torchpr.commands.seeds import generator_for, seed_for
from torchpr.commands.train.settings import TrainConfig
from torchpr.networks.designs import build, randomize, solver_of, weights_of
from torchpr.networks.refiner import Refiner
from torchpr.networks.shipped import WEIGHTS
from torchpr.weights.archive import read_archive


class Scores(NamedTuple):
    """The result of validation at one noise level."""

    psnr: float
    estimates: list[Tensor]


class Task(nn.Module):
    """Turns the crops of one step into their loss. All that is random follows from the step."""

    def __init__(self, config: TrainConfig, places: range) -> None:
        super().__init__()
        self.config, self.places = config, places
        measurement, generator = config.measurement, generator_for(config.training.seed, "start")
        op = pr.CodedDiffraction.random(
            (config.data.crop, config.data.crop),
            measurement.num_masks[0],
            kind=measurement.kinds[0],
            generator=generator,
            learn="phase" if measurement.learn_masks else False,  # brighter would always win
        )
        self.network = build(op, config.model.model_dump(), check=False)
        randomize(self.network, generator)

    def start_from(self, source: str) -> None:
        """Take the weights of a file, or of the shipped network if `source` is "pretrained"."""
        archive = read_archive(WEIGHTS if source == "pretrained" else source)
        if (model := archive.header["model"]) != self.config.model.model_dump():
            raise ValueError(f"training.start_from: {source} needs `model: {model}` in the config")
        archive.load("weights", weights_of(self.network))

    def forward(self, x: Tensor, step: int) -> Tensor:
        measurement, training = self.config.measurement, self.config.training
        dice, solver = random.Random(seed_for(training.seed, "dice", step)), solver_of(self.network)
        if not measurement.learn_masks:
            masks = dice.choice(measurement.num_masks), dice.choice(measurement.kinds)
            solver.op = fresh_masks(x, generator_for(training.seed, "masks", step), *masks)
        alphas, noises = zip(*(self._noise(step, place) for place in self.places), strict=True)
        b = torch.stack([noise(clean) for noise, clean in zip(noises, solver.op(x), strict=True)])
        with (
            _short_solve(self.network, dice.choice(training.solver_steps)),
            torch.autocast(x.device.type, torch.bfloat16, training.precision == "bfloat16"),
        ):
            x_hat = self.network(b)
        # In dB, so that every noise level counts alike. The floor keeps flat crops, whose error
        # is tiny, from drowning out the gradients of the rest.
        noise_variance = (x.new_tensor(alphas) / 255).square() / (2 * b.shape[1])  # in a pixel
        floor = training.loss_floor * noise_variance + 1e-6
        return 10 * ((x_hat - x).square().mean((-2, -1)) + floor).log10().mean()

    def validate(self, images: list[Tensor], alpha: float) -> Scores:
        """Score with the learned masks, or else with fresh ones of the first kind and number."""
        measurement, solver = self.config.measurement, solver_of(self.network)
        results = []
        for position, x in enumerate(images):
            generator = generator_for("validation", position)
            if not measurement.learn_masks:
                solver.op = fresh_masks(
                    x, generator, measurement.num_masks[0], measurement.kinds[0]
                )
            results.append(trial(self.network, solver.op, x, alpha, generator))
        return Scores(sum(psnr for _, psnr in results) / len(results), [x for x, _ in results])

    def step_lengths(self, x: Tensor) -> list[float]:
        """The lengths of the learned data steps."""
        if isinstance(self.network, Refiner):
            return [step.get_parameter("length").item() for step in self.network.data_steps]
        steps: list[pr.Step] = []
        with torch.no_grad():
            self.network(solver_of(self.network).op(x), callback=steps.append)
        return [step.length.item() for step in steps[1:]]

    def _noise(self, step: int, place: int) -> tuple[float, nn.Module]:
        """One crop's α and noise. Each batch spreads α evenly over its range, on a log scale."""
        measurement, training = self.config.measurement, self.config.training
        generator = generator_for(training.seed, "noise", step, place)
        offset, kind = torch.rand(2, generator=generator).tolist()
        low, high = measurement.alpha
        alpha = low * (high / low) ** ((place + offset) / training.batch)
        if kind < measurement.poisson:  # true counts, of the same variance
            return alpha, pr.noise.Poisson((255 / alpha) ** 2, generator=generator)
        return alpha, pr.noise.PrDeep(alpha, generator=generator)


@contextmanager
def _short_solve(network: nn.Module, steps: int) -> Iterator[None]:
    """Let a refiner take only these steps from its flat start, which is enough for a crop."""
    if not isinstance(network, Refiner):
        yield
        return
    before = network.solver.steps, network.spectral
    network.solver.steps, network.spectral = steps, False
    try:
        yield
    finally:
        network.solver.steps, network.spectral = before
