"""`torchpr reproduce`: the experiments of Cai, Liu and Wang, with our default beside them.

An experiment is a module with a `Config`, the overrides `QUICK`, and four functions: `prepare`
checks the input and returns the work, `draw` and `summarize` present its rows, and `scalar` says
where a row goes in TensorBoard.
"""

import argparse
from typing import Any

from torchpr.commands.options import add_override_option
from torchpr.commands.output import add_output_options
from torchpr.io.atomic import clear_events
from torchpr.running.config import load_config, shipped_configs
from torchpr.running.devices import usable_device
from torchpr.running.folder import Output
from torchpr.studies.compare.record import Record, aligned
from torchpr.studies.reproduce import appendix, figure1, figure2, noise, table1
from torchpr.studies.reproduce.methods import CURVES

EXPERIMENTS: dict[str, Any] = {
    "figure1": figure1,
    "figure2": figure2,
    "table1": table1,
    "appendix": appendix,
    "noise": noise,
}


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
    experiment = EXPERIMENTS[args.name]
    source = args.config or shipped_configs("reproduce")[args.name]
    overrides = [*(experiment.QUICK if args.quick else []), *args.overrides]
    config = load_config(experiment.Config, source, overrides, folder="reproduce")
    if args.picture:
        if experiment is not table1:
            raise ValueError(f"{args.name} uses no pictures; --picture is for table1")
        config.pictures = args.picture
    usable_device(config.device)
    work = experiment.prepare(config)
    out = Output.create(args, args.name)
    for method in CURVES:
        clear_events(out / method)

    with Record(out, config.to_yaml(), lambda row: [experiment.scalar(row)], args.name) as record:
        work(record)
        record.plot(experiment.draw(record.rows, config))

    if args.quick:
        print("Quick size: these are not the paper's settings.")
    print(aligned(experiment.summarize(record.rows, config)))
    print("\n" + out.summary({"plot": out / "plot.png", "numbers": out / "results.csv"}))
