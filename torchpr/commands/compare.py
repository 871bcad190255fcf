"""`torchpr compare`: solvers side by side, over sampling ratios and noise levels."""

import argparse
import json

from torchpr.commands.options import add_override_option
from torchpr.commands.output import add_output_options, destination
from torchpr.experiment.simulation import load
from torchpr.studies.compare.run import compare
from torchpr.studies.compare.runs import SOLVERS
from torchpr.studies.compare.settings import Comparison
from torchpr.studies.compare.trials import OPERATORS

_FLAGS = (
    "solvers",
    "operator",
    "instrument",
    "shape",
    "ratios",
    "snr",
    "trials",
)  # that are settings too
_QUICK = ["shape=[16]", "trials=4", "max_steps=200"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", nargs="?", metavar="CONFIG", help="YAML settings, or the name of shipped ones")
    own = "or your own, as mine.py:Name or package.module:Name"
    add("--solvers", nargs="+", metavar="NAME", help=f"{', '.join(SOLVERS)}, {own}")
    add("--operator", metavar="NAME", help=f"{', '.join(OPERATORS)}, {own}")
    add("--instrument", metavar="FILE", help="a CXI, NeXus or PtyLab file, in place of --operator")
    add("--shape", nargs="+", type=int, metavar="SIZE", help="of the signal (default: 64)")
    add("--ratios", nargs="+", type=float, metavar="N/d", help="(default: 3 4 6)")
    add("--snr", nargs="+", type=decibels, metavar="DB", help="of b; none is noiseless (default)")
    add("--trials", type=int, help="for each ratio and noise level (default: 50)")
    add("--quick", action="store_true", help="a size that takes seconds, to check that it runs")
    add_override_option(parser)
    add_output_options(parser)


def decibels(text: str) -> float | None:
    return None if text.lower() in ("none", "null", "inf") else float(text)


def run(args: argparse.Namespace) -> None:
    given = {flag: value for flag in _FLAGS if (value := getattr(args, flag)) is not None}
    flags = [f"{flag}={json.dumps(value, ensure_ascii=False)}" for flag, value in given.items()]
    overrides = [*(_QUICK if args.quick else []), *flags, *args.overrides]
    config = load(Comparison, args.config, overrides, "compare")
    print(compare(config, destination(args), progress=True).summary)
