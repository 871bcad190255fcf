"""What a run shows in TensorBoard."""

import torch
from torch import Tensor
from torch.utils.tensorboard.summary import hparams

from torchpr.commands.output import Output
from torchpr.commands.train.settings import flatten
from torchpr.commands.train.task import Scores, Task
from torchpr.monitor.pictures import colorize, phase_picture, tile
from torchpr.networks.designs import solver_of

_SHOWN = 4  # images
_BRIGHTEST_ERROR = 0.2


class Board:
    """Writes a run's events. Those that an interrupted run left after `first` are dropped."""

    def __init__(self, out: Output, task: Task, images: list[Tensor], first: int) -> None:
        self.task, self.images = task, images
        if first:
            self.writer = out.board({}, start=first + 1)
            return
        # TensorBoard takes the first start event that it meets for the run's beginning.
        self.writer = out.board({"config": task.config.to_yaml()}, start=0)
        self.writer.add_image("images/truth", _sheet(images), 0)
        # `add_hparams` would put them in a run of their own, apart from the curves.
        settings = {
            key: value if isinstance(value, int | float) else str(value)
            for key, value in flatten(task.config).items()
        }
        for summary in hparams(settings, {"validation/psnr": 0}):
            self.writer._get_file_writer().add_summary(summary)

    def log_update(self, step: int, loss: float, gradient: float, rate: float) -> None:
        self.writer.add_scalar("train/loss", loss, step)
        self.writer.add_scalar("train/gradient_norm", gradient, step)
        self.writer.add_scalar("train/learning_rate", rate, step)

    def log_validation(self, step: int, scores: dict[float, Scores]) -> None:
        writer = self.writer
        writer.add_scalar("validation/psnr", mean_psnr(scores), step)
        for alpha, (psnr, estimates) in scores.items():
            errors = [(a - b).abs() for a, b in zip(estimates, self.images, strict=True)]
            maps = _sheet([error / _BRIGHTEST_ERROR for error in errors], "magma")
            writer.add_scalar(f"validation/psnr_alpha_{alpha:g}", psnr, step)
            writer.add_image(f"images/reconstruction_alpha_{alpha:g}", _sheet(estimates), step)
            writer.add_image(f"images/error_alpha_{alpha:g}", maps, step)
        for k, length in enumerate(self.task.step_lengths(self.images[-1]), 1):
            writer.add_scalar(f"step_length/{k}", length, step)
        masks = solver_of(self.task.network).op.get_submodule("masks")()
        writer.add_image("images/mask_phases", tile(phase_picture(masks[:8])), step)
        writer.flush()

    def close(self) -> None:
        self.writer.close()


def mean_psnr(scores: dict[float, Scores]) -> float:
    return sum(each.psnr for each in scores.values()) / len(scores)


def _sheet(squares: list[Tensor], colormap: str = "gray") -> Tensor:
    side = min(len(square) for square in squares[:_SHOWN])
    return tile(colorize(torch.stack([each[:side, :side] for each in squares[:_SHOWN]]), colormap))
