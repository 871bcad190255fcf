"""`torchpr demo`: recover a photograph from coded diffraction, or a sound from its spectrogram."""

import argparse
import sys
from pathlib import Path

from torchpr.commands.options import add_override_option
from torchpr.commands.output import add_output_options, destination
from torchpr.io import sounds
from torchpr.io.images import SAMPLE
from torchpr.running.config import SHIPPED, load_config
from torchpr.studies.demo import DemoConfig, demo
from torchpr.studies.demo_sound import SoundDemoConfig, demo_sound


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "image",
        nargs="?",
        type=Path,
        default=SAMPLE,
        metavar="FILE",
        help="a PNG, JPEG or TIFF picture, or a WAV, FLAC, Ogg or MP3 sound "
        "(default: NASA's portrait of the astronaut Eileen Collins)",
    )
    parser.add_argument(
        "--config", metavar="FILE", help="YAML settings (default: the shipped demo)"
    )
    add_override_option(parser)
    add_output_options(parser)


def run(args: argparse.Namespace) -> None:
    path = args.image.expanduser()
    if path.suffix.lower() in sounds.SUFFIXES:
        source = args.config or SHIPPED / "demo_sound.yaml"
        settings = load_config(SoundDemoConfig, source, args.overrides)
        print(demo_sound(path, settings, destination(args)).summary)
        return
    config = load_config(DemoConfig, args.config or SHIPPED / "demo.yaml", args.overrides)
    shown = demo(path, config, destination(args), progress=sys.stderr.isatty())
    print(shown.summary)
