"""The training loop."""

import math
from contextlib import ExitStack, closing
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torchpr.io.frames import Frames
from torchpr.running.folder import CHECKPOINT, Output
from torchpr.running.messages import log
from torchpr.running.processes import Process, batches, stop_requests
from torchpr.training import checkpoints
from torchpr.training.board import Board
from torchpr.training.data import Crops
from torchpr.training.models import seeded
from torchpr.training.optimizers import Optimizers
from torchpr.training.recordings import Recordings
from torchpr.training.task import Report, Task


def train(
    task: Task,
    data: Crops | Recordings,
    optimizers: Optimizers,
    process: Process,
    out: Output,
    first: int,
    inputs: checkpoints.Inputs,
    progress: bool,
) -> int:
    """Train from step `first`. Return the step reached, which is early if asked to stop.

    Weights are saved only once their own loss has proved finite, so a checkpoint is always good.
    """
    config, last = task.config, task.config.training.steps
    shared = process.share(task)
    held_out = [_moved(each, process.device) for each in data.validation]
    with ExitStack() as stack:
        stop = stack.enter_context(stop_requests())
        bar = tqdm(
            desc="training",
            initial=first,
            total=last,
            unit="step",
            disable=not (progress and process.leads),
        )
        stack.enter_context(bar)
        board = None
        if process.leads:
            board = stack.enter_context(closing(Board(out, task, held_out, first)))
        source = batches(data, range(first, last + 1), config.data.workers, stop)
        for step, batch in enumerate(stack.enter_context(closing(source)), first):
            # A resumed run takes this step again, so it needs the statistics from before it.
            before = {name: t.clone() for name, t in task.statistics().items()}
            own_loss = shared(_moved(batch, process.device), step)
            own_loss.backward()
            norm = nn.utils.clip_grad_norm_(task.parameters(), 4.0)
            numbers = torch.stack([own_loss.detach(), norm, norm.new_tensor(stop.is_set())])
            loss, gradient, stopping = process.mean(numbers)
            if not math.isfinite(loss + gradient):
                raise _not_finite(step, out)
            ends = step == last or stopping > 0
            if board and (step > first or not first or step == last):
                board.log_update(step, loss, gradient, optimizers.rate(step))
                if step == last or step % config.validation.every == 0:
                    report = _validate(task, held_out, process.device)
                    board.log_validation(step, report)
                    with bar.external_write_mode():
                        log.info(f"step {step}: {report.line}")
                if ends or step % config.checkpoint_every == 0:
                    checkpoints.save(out.folder, step, task, optimizers, inputs, before)
            if ends:
                break
            optimizers.update(step)
            bar.set_postfix_str(f"loss {loss:.4g}", refresh=False)
            bar.update()
    return step


def _moved(batch: Tensor | Frames, device: torch.device) -> Tensor | Frames:
    return batch.to(device) if isinstance(batch, Tensor) else Frames(*(t.to(device) for t in batch))


@torch.no_grad()
def _validate(task: Task, held_out: list[Any], device: torch.device) -> Report:
    modes = {module: module.training for module in task.modules()}  # the user may freeze some
    with seeded(device, "validation"):
        report = task.eval().validate(held_out)
    for module, training in modes.items():
        module.training = training
    return report


def _not_finite(step: int, out: Output) -> ValueError:
    path = out / CHECKPOINT
    kept = f"the last good checkpoint is {path}" if path.exists() else "nothing was saved"
    return ValueError(
        f"the loss or its gradient is not finite at step {step}; {kept}. "
        "Begin a new run with a lower training.rate"
    )
