"""The time of a step on a device, beside that of the FFTs which it cannot do without."""

import time
from collections.abc import Callable
from typing import NamedTuple

import torch

import torchpr as pr
from torchpr.running.devices import clock

_STEPS = 10
_SECONDS = 3.0  # for the rounds of one size
_ROUNDS = 3, 30  # the fewest and the most


class Size(NamedTuple):
    items: int
    side: int
    masks: int
    backward: bool = False

    def __str__(self) -> str:
        task = ", with backward" if self.backward else ""
        return f"{self.items}×{self.side}×{self.side}, {self.masks} masks{task}"


SIZES = (Size(1, 128, 6), Size(8, 128, 4, backward=True), Size(8, 512, 4))


def time_step(size: Size, device: torch.device) -> tuple[float, float]:
    """The seconds of a step, and of an `fft2` and an `ifft2` of its field, at their fastest.

    A backward pass transforms twice more, which the second number leaves out.
    """
    op = pr.CodedDiffraction.random((size.side, size.side), size.masks).to(device)
    x = torch.randn(size.items, *op.signal_shape, dtype=torch.complex64).to(device)
    b, field, start = op(x), op.field(x), x + 0.3 * x.roll(1, -1)

    def layer(steps: int) -> Callable[[], None]:
        solver = pr.AlternatingGradient(op, steps, learn=size.backward, check=False).to(device)

        def run() -> None:
            found = solver(b, start)
            if size.backward:
                pr.losses.mse(found, x).backward()

        return run

    def transforms() -> None:
        for _ in range(_STEPS):
            torch.fft.ifft2(torch.fft.fft2(field))

    # The difference between two depths leaves out what a call does besides its steps.
    shallow, deep, bare = _fastest([layer(1), layer(1 + _STEPS), transforms], device)
    return (deep - shallow) / _STEPS, bare / _STEPS


def _fastest(jobs: list[Callable[[], None]], device: torch.device) -> list[float]:
    """The jobs take turns, so that other load on the machine slows them alike."""
    times: list[list[float]] = [[] for _ in jobs]
    end = time.monotonic() + _SECONDS
    for done in range(_ROUNDS[1]):
        if done >= _ROUNDS[0] and time.monotonic() > end:
            break
        for job, seconds in zip(jobs, times, strict=True):
            began = clock(device)
            job()
            seconds.append(clock(device) - began)
    return [min(seconds) for seconds in times]
