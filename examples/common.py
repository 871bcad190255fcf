"""What the training examples share: their options, their pictures and their loop."""

import argparse
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torchvision.transforms import v2
from tqdm import trange

from torchpr.commands.output import add_output_options, tensorboard_command
from torchpr.io.atomic import prepare_output
from torchpr.io.images import SAMPLE, read_image

SIZE = 32


def set_up(name: str, description: str | None) -> tuple[bool, SummaryWriter]:
    """Read the command line. Returns whether the run is to be quick, and its writer."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="train for a few seconds only")
    parser.add_argument("--seed", type=int, default=0, help="of the masks, data and noise")
    add_output_options(parser)
    args = parser.parse_args()
    try:
        out = prepare_output(args.out, overwrite=args.overwrite, name=name)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    print(f"Watch with: {tensorboard_command(out)}")
    torch.manual_seed(args.seed)
    return args.quick, SummaryWriter(str(out))


def photograph_patches() -> tuple[Callable[[int], Tensor], Tensor]:
    """A source of random training patches, and 16 held-out ones, from the shipped photograph.

    The held-out patches tile its top quarter. Training never sees a pixel of that.
    """
    photograph = read_image(SAMPLE, grey=True)
    top, rest = photograph[:, : 2 * SIZE], photograph[:, 2 * SIZE :]
    held_out = top[0].unfold(0, SIZE, SIZE).unfold(1, SIZE, SIZE).flatten(0, 1)
    augment = v2.Compose([v2.RandomCrop(SIZE), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
    return lambda count: torch.cat([augment(rest) for _ in range(count)]), held_out


def train(
    optimizer: torch.optim.Optimizer,
    batch_loss: Callable[[], Tensor],
    score: Callable[[int], float],
    iterations: int,
    writer: SummaryWriter,
) -> tuple[float, float]:
    """Minimise `batch_loss`, and return the held-out score before and after.

    `score(iteration)` is only watched: the result is that of the last iteration, not the best.
    """

    def watch(iteration: int) -> float:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.manual_seed(12345)  # the same held-out noise every time
            value = score(iteration)
        writer.add_scalar("train/held_out_score", value, iteration)
        return value

    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
    before = after = watch(0)
    for iteration in trange(1, iterations + 1, disable=None, leave=False):
        optimizer.zero_grad()
        loss = batch_loss()
        loss.backward()
        optimizer.step()
        schedule.step()
        writer.add_scalar("train/loss", loss.item(), iteration)
        if iteration % 50 == 0 or iteration == iterations:
            after = watch(iteration)
    writer.close()
    return before, after
