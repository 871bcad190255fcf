"""Learning from objects that are known, and their simulated frames."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

import torchpr as pr
from torchpr.functional import abs2
from torchpr.monitor.pictures import phase_picture, tile
from torchpr.networks.refiner import Refiner
from torchpr.running.seeds import generator_for, seed_for
from torchpr.training.protocol import fresh_masks, level_name, trial
from torchpr.training.settings import TrainConfig
from torchpr.training.sheets import error_sheet, object_sheet
from torchpr.training.task import Report, Task


class Supervised(Task):
    """The loss is minus the mean PSNR of the objects."""

    metric = "validation/psnr"

    def __init__(self, config: TrainConfig, places: range, op: pr.Operator | None = None) -> None:
        measurement, generator = config.measurement, generator_for(config.training.seed, "start")
        if op is None:
            op = pr.CodedDiffraction.random(
                (config.data.crop, config.data.crop),
                measurement.num_masks[0],
                kind=measurement.kinds[0],
                generator=generator,
                learn="phase" if measurement.learn_masks else False,  # brighter would always win
            )
        config.inside(torch.empty(op.signal_shape, device="meta"))
        super().__init__(config, places, op, generator)

    def forward(self, batch: Tensor, step: int) -> Tensor:
        config, x = self.config, batch
        measurement, training = config.measurement, config.training
        dice = random.Random(seed_for(training.seed, "dice", step))
        if config.fresh_masks:
            masks = dice.choice(measurement.num_masks), dice.choice(measurement.kinds)
            self.swap(fresh_masks(x, generator_for(training.seed, "masks", step), *masks))
        items = zip(self.op(x), self.places, strict=True)
        frames, shots = zip(
            *(self._expose(clean, step, place) for clean, place in items), strict=True
        )
        with (
            _short_solve(self.network, dice.choice(training.solver_steps)),
            self.running(x.device, step),
        ):
            x_hat = self.network(torch.stack(frames))
        error = abs2(config.matched(x_hat, x, self.op) - config.inside(x)).mean((-2, -1))
        # In dB, so that every noise level counts alike. The floor keeps flat crops, whose error
        # is tiny, from drowning out the gradients of the rest.
        redundancy = self.op.measurement_shape.numel() / self.op.signal_shape.numel()
        noise_variance = x.real.new_tensor(shots) / (2 * redundancy)  # in a pixel
        return 10 * (error + (training.loss_floor * noise_variance + 1e-6)).log10().mean()

    def truth(self, held_out: list[Tensor]) -> dict[str, Tensor]:
        return {"images/truth": object_sheet([self.config.inside(x) for x in held_out])}

    def validate(self, held_out: list[Tensor]) -> Report:
        config, scalars, pictures, parts = self.config, {}, {}, []
        truths = [config.inside(x) for x in held_out]
        for alpha in [None] if config.camera else config.validation.alphas:
            results = [self._trial(x, position, alpha) for position, x in enumerate(held_out)]
            estimates, psnr = [x for x, _ in results], sum(p for _, p in results) / len(results)
            tag = level_name(alpha).replace(" ", "_")
            scalars[f"validation/psnr_{tag}"] = psnr
            pictures[f"images/reconstruction_{tag}"] = object_sheet(estimates)
            pictures[f"images/error_{tag}"] = error_sheet(estimates, truths)
            parts.append(f"{psnr:.2f} at {level_name(alpha)}")
        mean = scalars[self.metric] = sum(scalars.values()) / len(scalars)
        if not config.instrument:
            masks = self.op.get_submodule("masks")()
            pictures["images/mask_phases"] = tile(phase_picture(masks[:8]))
        line = f"validation PSNR {mean:.2f} dB" + (
            "" if config.camera else f" ({', '.join(parts)})"
        )
        return Report(line, scalars | self.step_lengths(self.op(held_out[-1])), pictures)

    def _trial(self, x: Tensor, position: int, alpha: float | None) -> tuple[Tensor, float]:
        """Score with the run's operator, or else with fresh masks of the first kind and number."""
        measurement, generator = self.config.measurement, generator_for("validation", position)
        if self.config.fresh_masks:
            self.swap(fresh_masks(x, generator, measurement.num_masks[0], measurement.kinds[0]))
        return trial(lambda b: self.network(b[None])[0], self.op, x, alpha, generator, self.config)

    def _expose(self, clean: Tensor, step: int, place: int) -> tuple[Tensor, float]:
        """One object's frames, and their variance at an intensity of 1 if α sets it.

        Each batch spreads α evenly over its range, on a log scale.
        """
        measurement, training = self.config.measurement, self.config.training
        generator = generator_for(training.seed, "noise", step, place)
        if self.config.camera:
            return self.config.expose(clean, None, generator), 0.0
        offset, kind = torch.rand(2, generator=generator).tolist()
        low, high = measurement.alpha
        alpha = low * (high / low) ** ((place + offset) / training.batch)
        if kind < measurement.poisson:  # true counts, of the same variance
            b = pr.noise.Poisson((255 / alpha) ** 2, generator=generator)(clean)
        else:
            b = self.config.expose(clean, alpha, generator)
        return b, (alpha / 255) ** 2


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
