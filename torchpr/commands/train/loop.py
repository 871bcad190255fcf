"""The training loop."""

import math
from contextlib import ExitStack, closing

import torch
from torch import nn
from tqdm import tqdm

from torchpr.commands.output import Output
from torchpr.commands.train import checkpoints
from torchpr.commands.train.board import Board, mean_psnr
from torchpr.commands.train.data import Crops
from torchpr.commands.train.optimizers import Optimizers
from torchpr.commands.train.processes import Process, batches, stop_requests
from torchpr.commands.train.task import Task


def train(
    task: Task, crops: Crops, optimizers: Optimizers, process: Process, out: Output, first: int
) -> int:
    """Train from step `first`. Return the step reached, which is early if asked to stop.

    Weights are saved only once their own loss has proved finite, so a checkpoint is always good.
    """
    config, last = task.config, task.config.training.steps
    shared = process.share(task)
    images = [x.to(process.device) for x in crops.validation]
    with ExitStack() as stack:
        stop = stack.enter_context(stop_requests())
        bar = tqdm(
            desc="training", initial=first, total=last, unit="step", disable=not process.leads
        )
        stack.enter_context(bar)
        board = None
        if process.leads:
            board = stack.enter_context(closing(Board(out, task, images, first)))
        source = batches(crops, range(first, last + 1), config.data.workers, stop)
        for step, x in enumerate(stack.enter_context(closing(source)), first):
            own_loss = shared(x.to(process.device), step)
            own_loss.backward()
            norm = nn.utils.clip_grad_norm_(task.parameters(), 4.0)
            report = torch.stack([own_loss.detach(), norm, norm.new_tensor(stop.is_set())])
            loss, gradient, stopping = process.mean(report)
            if not math.isfinite(loss + gradient):
                raise _not_finite(step, out)
            ends = step == last or stopping > 0
            if board and (step > first or not first or step == last):
                board.log_update(step, loss, gradient, optimizers.rate(step))
                if step == last or step % config.validation.every == 0:
                    scores = {a: task.validate(images, a) for a in config.validation.alphas}
                    board.log_validation(step, scores)
                    each = ", ".join(f"{s.psnr:.2f} at alpha {a:g}" for a, s in scores.items())
                    bar.write(f"step {step}: validation PSNR {mean_psnr(scores):.2f} dB ({each})")
                if ends or step % config.checkpoint_every == 0:
                    checkpoints.save(out.folder, step, task, optimizers, crops.fingerprint)
            if ends:
                break
            optimizers.update(step)
            bar.set_postfix_str(f"loss {loss:.2f}", refresh=False)
            bar.update()
    return step


def _not_finite(step: int, out: Output) -> ValueError:
    path = out / checkpoints.CHECKPOINT
    kept = f"the last good checkpoint is {path}" if path.exists() else "nothing was saved"
    return ValueError(
        f"the loss or its gradient is not finite at step {step}; {kept}. "
        "Begin a new run with a lower training.rate"
    )
