"""`torchpr evaluate`: score a solver or a network on simulated frames of a folder of images."""

import argparse
from pathlib import Path
from typing import get_args

from torchpr.commands.options import add_override_option
from torchpr.commands.output import add_output_options, destination
from torchpr.noise.named import Noise
from torchpr.running.config import shipped_configs
from torchpr.training.evaluation.methods import SOLVERS, Choice
from torchpr.training.evaluation.scoring import evaluate
from torchpr.training.evaluation.settings import FOLDER, read_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="images; colour is turned to grey")
    add(
        "--method",
        default="pretrained",
        help="pretrained (the default), a training run's folder or .npz file, file.py:Model, "
        "the baselines tv and hio, or a solver: "
        + ", ".join(kind.__name__ for kind in SOLVERS.values()),
    )
    add("--weights", type=Path, metavar="RUN", help="of your own model, from `torchpr train`")
    add(
        "--config",
        metavar="FILE",
        help="YAML with the instrument, object and camera, a training run's config.yaml, or one "
        f"of: {', '.join(shipped_configs(FOLDER))} (default: the prDeep benchmark)",
    )
    add("--alpha", type=float, nargs="+", help="noise (default: 9 27 81)")
    add("--draws", type=int, help="of masks and noise, for each image (default: 5)")
    add("--masks", type=int, help="how many (default: 4)")
    add("--kind", choices=["phase", "octanary"], help="of masks (default: phase)")
    add("--steps", type=int, help="of a solver (default: its own)")
    add(
        "--noise",
        choices=[*get_args(Noise), "camera"],
        help="a solver's model; camera is fitted to b (default: shot for AlternatingGradient)",
    )
    add("--views", type=int, help="flips and turns that a network averages, 1 to 8")
    add("--samples", type=int, help="draw this many for each object, and report their coverage")
    add("--seed", type=int, help="of the draws (default: 0)")
    add("--device", default="cpu", help="such as cuda (default: cpu)")
    add_override_option(parser)
    add_output_options(parser)


def run(args: argparse.Namespace) -> None:
    keys = "masks", "kind", "alpha", "draws", "seed", "samples"
    flags = {key: getattr(args, key) for key in keys}
    config = read_config(args.config, args.overrides, **flags)
    choice = Choice._make(getattr(args, key) for key in Choice._fields)
    scores = evaluate(
        args.folder, config, choice, destination(args), device_name=args.device, progress=True
    )
    print(scores.summary)
