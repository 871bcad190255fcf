"""`torchpr reconstruct`: measured frames and an instrument's config in, amplitude and phase out."""

import argparse
import sys

from torchpr.commands.options import add_input_options
from torchpr.commands.output import add_output_options, destination
from torchpr.experiment.loading import open_experiment
from torchpr.experiment.run import Run
from torchpr.running.processes import interruptible, join


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_options(parser)
    add_output_options(parser)
    parser.add_argument(
        "--resume", action="store_true", help="go on with the interrupted run in --out"
    )


def run(args: argparse.Namespace) -> None:
    where = destination(args)
    config, setup, files = open_experiment(args.frames, args.config, args.overrides)
    with join(config.device) as process, interruptible():
        finished = Run(config, setup, files, process, progress=sys.stderr.isatty()).into(where)
    if process.leads:
        print(finished.summary)
