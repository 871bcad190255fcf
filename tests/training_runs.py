"""Tiny training runs, for the tests of `torchpr train` and `torchpr evaluate`."""

import torch

from torchpr.cli import main
from torchpr.io import write_png
from torchpr.weights.archive import read_archive

TINY = [
    "model={widths: [18], stages: [[1], [0]]}",
    "data.crop=16",
    "training={steps: 6, batch: 2, warmup: 2, solver_steps: [3]}",
    "validation={images: 1, size: 16, alphas: [27], every: 1000}",
    "checkpoint_every=2",
]


def command(out, *settings):
    changes = [word for setting in [*TINY, *settings] for word in ("--set", setting)]
    return ["train", "quick", "--out", str(out), *changes]


def train(out, *settings, flags=()):
    return main([*command(out, *settings), *flags])


def checkpoint(out):
    return read_archive(out / "checkpoint.npz")


def assert_same_state(first, second, atol=0):
    one, other = checkpoint(first), checkpoint(second)
    assert one.header["step"] == other.header["step"]
    torch.testing.assert_close(one.tensors, other.tensors, rtol=0, atol=atol)


def make_images(folder, count=3, shape=(24, 20)):
    for k in range(count):
        write_png(folder / f"{k}.png", torch.rand(shape).cumsum(k % 2) / max(shape))
    return folder
