"""The `torchpr` command.

Each command is a module `torchpr.commands.<name>` with `add_arguments(parser)` and `run(args)`.
Only the chosen one is imported. `run` may return an exit code; None means success.
"""

import argparse
import functools
import importlib
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchpr import __version__
from torchpr.running.messages import log

COMMANDS: dict[str, str] = {
    "demo": "recover a photograph from diffraction patterns, or a sound from its spectrogram",
    "reconstruct": "recover amplitude and phase from measured frames",
    "inspect": "show what a file of frames holds, and write a config to start from",
    "train": "train an unrolled network on a folder of images",
    "evaluate": "score a solver or a network on a folder of images",
    "compare": "run solvers on the same problems, and tabulate success, error and time",
    "reproduce": "run one of the paper's experiments, with the default solver beside it",
    "info": "show the versions and whether the fused kernel is in use, or check a GPU",
}

BAD_INPUT = 2
INTERRUPTED = 130
_OUT_OF_MEMORY = re.compile("can't allocate memory|out of memory|not enough memory|bad_alloc")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a narrow code page must not end a run
    parser = _parser(chosen=argv[0] if argv else None)
    args = parser.parse_args(argv or ["--help"])

    @functools.cache  # trials read one file many times, and would repeat its warnings
    def report(kind: str, message: str) -> None:
        print(f"torchpr {args.command}: {kind}: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), _printing_the_log():
            warnings.showwarning = lambda message, *_, **__: report("warning", str(message))
            return args.run(args) or 0
    except (ValueError, OSError) as error:
        report("error", _describe(error))
        return BAD_INPUT
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _OUT_OF_MEMORY.search(str(error)):
            raise
        report("error", "out of memory; use fewer or smaller frames, or a smaller batch")
        return BAD_INPUT
    except KeyboardInterrupt:
        print(f"torchpr {args.command}: interrupted", file=sys.stderr)
        return INTERRUPTED


@contextmanager
def _printing_the_log() -> Iterator[None]:
    """Print what the library logs. Under torchrun, only the first process prints the news."""
    news, alerts = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    news.addFilter(lambda record: record.levelno < logging.WARNING)
    alerts.setLevel(logging.WARNING)
    handlers, level, propagate = log.handlers, log.level, log.propagate
    log.handlers, log.propagate = [news, alerts], False
    log.setLevel(logging.WARNING if int(os.environ.get("RANK", 0)) else logging.INFO)
    try:
        yield
    finally:
        log.handlers, log.propagate = handlers, propagate
        log.setLevel(level)


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchpr",
        description="Phase retrieval with PyTorch.",
        epilog="`torchpr COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"torchpr {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # Without abbreviations, a new option can never break a script that worked.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"torchpr.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error)
