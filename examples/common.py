"""What the training examples share: their options, their pictures and their loop."""

import argparse
from collections.abc import Callable

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torchvision.transforms import v2
from tqdm import trange

import torchpr as pr
from torchpr.commands.output import add_output_options, tensorboard_command
from torchpr.io.atomic import prepare_output
from torchpr.io.images import SAMPLE, read_image
from torchpr.monitor import TensorBoard

SIZE = 32


def set_up(name: str, description: str | None) -> tuple[bool, SummaryWriter]:
    """Read the command line. Returns whether the run is to be quick, and its writer."""
    args, writer = start(name, argparse.ArgumentParser(description=description))
    return args.quick, writer


def start(name: str, parser: argparse.ArgumentParser) -> tuple[argparse.Namespace, SummaryWriter]:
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
    return args, SummaryWriter(str(out))


def show(writer: SummaryWriter, name: str, pictures: dict[str, Tensor]) -> None:
    """Put pictures in [0, 1] side by side under their titles, in TensorBoard and in NAME.png."""
    figure = Figure(figsize=(2.2 * len(pictures), 2.5), layout="constrained")
    for axes, (title, picture) in zip(
        figure.subplots(1, len(pictures)), pictures.items(), strict=True
    ):
        axes.imshow(picture.numpy(force=True), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(f"{writer.get_logdir()}/{name}.png", dpi=80)
    writer.add_figure(name, figure, close=False)
    writer.close()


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


def train_solver(
    name: str,
    description: str | None,
    make: Callable[..., pr.Solver],
    lr: float,
    implicit: bool = True,
) -> None:
    """Train your own solver on noisy patches, then watch it solve the held-out ones."""
    parser = argparse.ArgumentParser(description=description)
    modes = ["unrolled", "checkpoint", "implicit"][: 2 + implicit]
    parser.add_argument("--gradient", choices=modes, default="unrolled")
    args, writer = start(name, parser)
    draw, held_out = photograph_patches()
    op = pr.CodedDiffraction.random((SIZE, SIZE), num_masks=4, kind="phase")
    camera = pr.noise.Poisson(photons=100)
    steps = 40 if args.gradient == "implicit" else 8  # that mode needs a converged solution
    layer = make(op, steps=steps, real=True, start="flat", gradient=args.gradient)

    def batch_loss() -> Tensor:
        x = draw(8)
        return pr.losses.mse(layer(camera(op(x))), x)

    def score(iteration: int) -> float:
        return pr.psnr(layer(camera(op(held_out))), held_out).mean().item()

    optimizer = torch.optim.Adam(layer.parameters(), lr=lr)
    before, after = train(optimizer, batch_loss, score, 15 if args.quick else 200, writer)
    print(f"Held-out PSNR: before {before:.2f}, after {after:.2f}")
    board = TensorBoard(writer, truth=held_out)
    result = layer.solve(camera(op(held_out)), tol=1e-3, max_steps=200, callback=board)
    print(f"solve: {int(result.converged.sum())} of {len(held_out)} converged")
    writer.close()
