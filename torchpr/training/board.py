"""What a run shows in TensorBoard."""

from typing import Any

from torch import Tensor
from torch.utils.tensorboard.summary import hparams

from torchpr.experiment.inputs import flatten
from torchpr.running.folder import Output
from torchpr.training.task import Report, Task


class Board:
    """Writes a run's events. Those that an interrupted run left after `first` are dropped."""

    def __init__(self, out: Output, task: Task, held_out: list[Any], first: int) -> None:
        if first:
            self.writer = out.board({}, start=first + 1)
            return
        # TensorBoard takes the first start event that it meets for the run's beginning.
        self.writer = out.board({"config": task.config.to_yaml()}, start=0)
        self._show(task.truth(held_out), 0)
        # `add_hparams` would put them in a run of their own, apart from the curves.
        settings = {
            key: value if isinstance(value, int | float) else str(value)
            for key, value in flatten(task.config).items()
        }
        for summary in hparams(settings, {task.metric: 0}):
            self.writer._get_file_writer().add_summary(summary)

    def log_update(self, step: int, loss: float, gradient: float, rate: float) -> None:
        self.writer.add_scalar("train/loss", loss, step)
        self.writer.add_scalar("train/gradient_norm", gradient, step)
        self.writer.add_scalar("train/learning_rate", rate, step)

    def log_validation(self, step: int, report: Report) -> None:
        for tag, value in report.scalars.items():
            self.writer.add_scalar(tag, value, step)
        self._show(report.pictures, step)
        self.writer.flush()

    def close(self) -> None:
        self.writer.close()

    def _show(self, pictures: dict[str, Tensor], step: int) -> None:
        for tag, picture in pictures.items():
            self.writer.add_image(tag, picture, step)
