"""`torchpr info`: what is installed, which path a step takes, and whether a GPU works."""

import argparse
import platform
import sys

import torch

from torchpr import __version__
from torchpr.kernels.library import library, openmp, threads
from torchpr.running.devices import device_label, gpus, usable_device


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--require-kernel", action="store_true", help="exit with 1 if the kernel is not in use"
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help="run each operator and gradient mode on a device against the CPU, and time a step; "
        "it takes about a minute, and exits with 1 if a check fails",
    )
    parser.add_argument(
        "--device", help="to check, such as cuda, cuda:1 or mps (default: the GPU, or else cpu)"
    )


def run(args: argparse.Namespace) -> int:
    if args.device is not None:
        if not args.check:
            raise ValueError("--device names the device to check; add --check")
        usable_device(args.device)
    _print_installation()
    failed = args.require_kernel and library().code is None
    if args.check:
        from torchpr.studies.check import check_device

        report = check_device(args.device, progress=sys.stderr.isatty())
        print(f"\n{report}")
        failed |= not report.passed
    return int(failed)


def _print_installation() -> None:
    kernel = library()
    print(f"torchpr {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"System: {platform.system()} on {platform.machine()}")
    print(f"GPUs: {', '.join(map(device_label, gpus())) or 'none'}")
    if kernel.code is None:
        print(f"Fused kernel: off, so everything runs on PyTorch. Cause: {kernel.note}")
        return
    alone = "" if openmp() else " (this build of PyTorch has no OpenMP threads to lend)"
    plural = "s" * (threads() > 1)
    print(f"Fused kernel: on, built for {kernel.note}, with {threads()} thread{plural}{alone}")
    print("  It takes Fourier transforms in one to three dimensions, on the CPU and in single")
    print("  precision, whose sides have no prime factor above 13. The rest runs on PyTorch.")
    print("  op.explain() says which parts of a chain it takes. TORCHPR_NATIVE=0 turns it off.")
