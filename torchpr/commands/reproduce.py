"""`torchpr reproduce`: the experiments of Cai, Liu and Wang, with our default beside them."""

import argparse

from torchpr.commands.options import add_override_option
from torchpr.commands.output import add_output_options, destination
from torchpr.studies.reproduce.run import EXPERIMENTS, read_config, reproduce


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "experiments:\n" + "\n".join(
        f"  {name:10}{module.__doc__.splitlines()[0]}" for name, module in EXPERIMENTS.items()
    )
    parser.add_argument(
        "name", type=str.lower, choices=EXPERIMENTS, metavar="NAME", help="the experiment"
    )
    parser.add_argument(
        "--picture",
        action="append",
        metavar="FILE",
        help="a picture for table1; may be repeated (default: a shipped stand-in)",
    )
    parser.add_argument(
        "--quick", action="store_true", help="a size that takes seconds, to check that it runs"
    )
    parser.add_argument(
        "--config", metavar="FILE", help="YAML settings (default: the shipped ones)"
    )
    add_override_option(parser)
    add_output_options(parser)


def run(args: argparse.Namespace) -> None:
    config = read_config(args.name, args.config, args.overrides, quick=args.quick)
    if args.picture:
        if args.name != "table1":
            raise ValueError(f"{args.name} uses no pictures; --picture is for table1")
        config.pictures = args.picture
    findings = reproduce(args.name, config, destination(args), progress=True)
    if args.quick:
        print("Quick size: these are not the paper's settings.")
    print(findings.summary)
