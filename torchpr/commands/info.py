"""`torchpr info`: what is installed, and which path a step takes."""

import argparse
import platform

import torch

from torchpr import __version__
from torchpr.kernels.library import library, openmp, threads


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--require-kernel", action="store_true", help="exit with 1 if the kernel is not in use"
    )


def run(args: argparse.Namespace) -> int:
    kernel = library()
    gpus = [torch.cuda.get_device_name(k) for k in range(torch.cuda.device_count())]
    print(f"torchpr {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"System: {platform.system()} on {platform.machine()}")
    print(f"CUDA: {', '.join(gpus) or 'none'}")
    if kernel.code is None:
        print(f"Fused kernel: off, so everything runs on PyTorch. Cause: {kernel.note}")
        return int(args.require_kernel)
    alone = "" if openmp() else " (this build of PyTorch has no OpenMP threads to lend)"
    plural = "s" * (threads() > 1)
    print(f"Fused kernel: on, built for {kernel.note}, with {threads()} thread{plural}{alone}")
    print("  It takes 2-D frames on the CPU, in single precision, with sides that have no prime")
    print(
        "  factors but 2, 3 and 5. All else runs on PyTorch; TORCHPR_NATIVE=0 makes this do so too."
    )
    return 0
