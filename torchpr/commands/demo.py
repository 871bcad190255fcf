"""`torchpr demo`: simulate coded diffraction of a photograph and recover it."""

import argparse
import sys
from pathlib import Path

from torchpr.commands.options import add_override_option
from torchpr.commands.output import add_output_options, destination
from torchpr.io.images import SAMPLE
from torchpr.running.config import SHIPPED, load_config
from torchpr.studies.demo import DemoConfig, demo


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "image",
        nargs="?",
        type=Path,
        default=SAMPLE,
        metavar="IMAGE",
        help="a PNG, JPEG or TIFF (default: NASA's portrait of the astronaut Eileen Collins)",
    )
    parser.add_argument(
        "--config", metavar="FILE", help="YAML settings (default: the shipped demo)"
    )
    add_override_option(parser)
    add_output_options(parser)


def run(args: argparse.Namespace) -> None:
    config = load_config(DemoConfig, args.config or SHIPPED / "demo.yaml", args.overrides)
    shown = demo(args.image.expanduser(), config, destination(args), progress=sys.stderr.isatty())
    print(shown.summary)
