"""`torchpr inspect`: what a file holds, a look at its frames, and a config to start from."""

import argparse

from torchpr.commands.options import add_frames_argument, add_override_option
from torchpr.commands.output import add_output_options, destination
from torchpr.experiment.inspecting import inspect


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_frames_argument(parser)
    add_override_option(parser)
    add_output_options(parser)


def run(args: argparse.Namespace) -> None:
    if summary := inspect(args.frames, list(args.overrides), destination(args)):
        print(summary)
