"""Command-line options that mean the same in every command."""

import argparse

import torch


def add_override_option(parser: argparse.ArgumentParser) -> None:
    """Add `--set`, whose values arrive in `args.overrides`, to be passed to `load_config`."""
    parser.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change one setting of the config; nested keys take dots; may be repeated",
    )


def usable_device(name: str) -> torch.device:
    """The device of that name, or a ValueError if this machine cannot compute on it."""
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # by how torch was built
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"device {name!r} cannot be used ({reason}); try cpu") from None
    return torch.device(name)
