"""The cost of one step in bare FFTs of PyTorch, with the kernel on and off.

By picture size, for each optical operator, and with the backward pass.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from measure import Job, coded, machine, options, peak_bytes, race, table, without_kernel

import torchpr as pr
from torchpr import parts

PARTS = ("sizes", "optics", "chains", "backward")
DEPTH = 20  # of the layer whose backward pass is timed


def compare(
    job: Job,
    steps: int,
    fields: Sequence[torch.Tensor],
    rounds: int,
    rest: Job = lambda: None,
    ndim: int = 2,
) -> list[str]:
    """The time of one of the job's steps, and that over an FFT and an inverse FFT of each field.

    `rest` is what the job does besides those steps.
    """
    axes = tuple(range(-ndim, 0))

    def pairs() -> None:
        for field in list(fields) * steps:
            torch.fft.ifftn(torch.fft.fftn(field, dim=axes), dim=axes)

    jobs = {"on": job, "rest on": rest, "fft": pairs}
    jobs |= {"off": without_kernel(job), "rest off": without_kernel(rest)}
    times = {name: t / steps for name, (t, _) in race(jobs, fields[0].device, rounds).items()}
    on, off, fft = times["on"] - times["rest on"], times["off"] - times["rest off"], times["fft"]
    return [f"{1e3 * fft:.2f} ms", f"{1e3 * on:.2f} ms", f"{on / fft:.2f}", f"{off / fft:.2f}"]


@torch.no_grad()
def stepping(op: Any, x: torch.Tensor, fields: Sequence[torch.Tensor], **how: Any) -> list[str]:
    layer = pr.AlternatingGradient(op, check=False, **how)
    problem, start = layer.prepare(op(x), x + 0.3 * x.roll(1, -1))
    first = layer.begin(problem, start)
    steps = min(max(2**22 // fields[0].numel(), 1), 8)

    def job() -> None:
        state = first
        for index in range(steps):
            state = layer.step(problem, state, index)

    return compare(job, steps, fields, 3 if fields[0].numel() > 2**22 else 15, ndim=x.ndim)


def by_size(size: int, device: torch.device) -> list[str]:
    op, x = (t.to(device) for t in coded(size, 6, 1))
    field, b = op.field(x), op(x)
    # The peak is in the start and the first checks, and later steps repeat them.
    peak = peak_bytes(lambda: pr.AlternatingGradient(op).solve(b, max_steps=7), device)
    return [f"{size}×{size}", *stepping(op, x, [field]), f"{peak / field.nbytes:.1f}"]


def instruments(n: int) -> Iterator[tuple[str, Any, int, int]]:
    """Each one's name and operator, and the FFTs that A makes of its field and of x."""
    probe = torch.randn(n, n, dtype=torch.complex64)
    grid = torch.cartesian_prod(*[torch.arange(10.0) * n / 5.3] * 2)
    light = {"wavelength": 5e-7, "pixel": 5e-6}
    far = pr.Ptychography(probe, grid * 5e-3 / n, distance=0.05, centered=True, **light)
    yield "Far-field ptychography", far, 1, 0
    near = pr.Ptychography(probe, grid * 5e-6, distance=1e-3, regime="near", **light)
    yield "Near-field ptychography", near, 2, 0
    leds = pr.FourierPtychography.led_grid((11, 11), pitch=4e-3)
    lens = {"height": 0.08, "wavelength": 532e-9, "pixel": 1.8e-6, "na": 0.1}
    yield "Fourier ptychography", pr.FourierPtychography((n, n), leds, **lens), 1, 1
    for distances in ([1e-3], [1e-3, 2e-3, 3e-3]):
        yield "Propagation", pr.Propagation((4 * n, 4 * n), distance=distances, **light), 1, 1
    yield (
        "Oversampled Fourier",
        pr.OversampledFourier(torch.ones(2 * n, 2 * n), centered=True),
        1,
        0,
    )


def by_operator(n: int, device: torch.device) -> Iterator[list[str]]:
    for name, op, of_field, of_x in instruments(n):
        x = 1 + 0.2 * torch.randn(op.signal_shape, dtype=torch.complex64).to(device)
        fields = [op.to(device).field(x)] * of_field + [x] * of_x
        yield [f"{name}, {'×'.join(map(str, op.measurement_shape))}", *stepping(op, x, fields)]


class Cauchy(pr.noise.Model):
    def nll(self, predicted: torch.Tensor, measured: torch.Tensor) -> torch.Tensor:
        return torch.log1p((predicted - measured) ** 2)


def chains(n: int) -> Iterator[tuple[str, Any, int, int, dict[str, Any]]]:
    """As `instruments`, for chains of a user's, with the options of the solver."""

    def masks(count: int, *shape: int) -> parts.Multiply:
        return parts.Multiply(torch.exp(2j * torch.pi * torch.rand(count, *shape)))

    def space(distance: float) -> parts.Propagate:
        return parts.Propagate(distance, wavelength=532e-9, pixel=1e-6)

    def diffusers(**options: Any) -> pr.Chain:
        return pr.Chain((n, n), space(2e-4), masks(12, n, n), space(3e-4), **options)

    yield "Propagate, 12 diffusers, propagate", diffusers(), 2, 2, {}
    yield "The same, and `Bin(2)`", diffusers(detector=parts.Bin(2)), 2, 2, {}
    yield "The same, with a likelihood of one's own", diffusers(), 2, 2, {"noise": Cauchy()}
    three = masks(6, n, n), space(1e-4), masks(1, n, n), space(1e-4), masks(1, n, n), space(1e-4)
    yield "6 masks, and three propagations in a row", pr.Chain((n, n), *three), 6, 0, {}
    for shape in ((154 * n // 128, 130 * n // 128), (3 * n // 8,) * 3, (n * n,)):
        op = pr.Chain(shape, masks(6, *shape), parts.Fourier())
        yield f"6 masks of {'×'.join(map(str, shape))}", op, 1, 0, {}


def by_chain(n: int, device: torch.device) -> Iterator[list[str]]:
    for name, op, of_field, of_x, how in chains(n):
        x = 1 + 0.2 * torch.randn(op.signal_shape, dtype=torch.complex64).to(device)
        fields = [op.to(device).field(x)] * of_field + [x] * of_x
        yield [name, *stepping(op, x, fields, **how)]


def with_backward(size: int, learn: bool, device: torch.device) -> list[str]:
    """What more steps add to a call of the layer, with a loss and its gradients."""
    fixed, x = (t.to(device) for t in coded(size, 4, 8))
    op = pr.CodedDiffraction(fixed.masks(), learn=learn)
    b, start = fixed(x), (x + 0.3 * x.roll(1, -1)).requires_grad_()

    def train(steps: int) -> None:
        pr.losses.mse(pr.AlternatingGradient(op, steps)(b, start), x).backward()

    cells = compare(partial(train, 1 + DEPTH), DEPTH, [fixed.field(x)], 7, partial(train, 1))
    return ["learned" if learn else "fixed", *cells]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 256, 512, 1024, 2048])
    args = parser.parse_args()
    torch.manual_seed(0)
    print(machine(args.device))
    n, columns = 8 if args.quick else 128, ["Bare FFTs", "Step", "Ratio", "Ratio, kernel off"]
    if "sizes" in args.only:
        rows = (by_size(size, args.device) for size in ([16] if args.quick else args.sizes))
        table(["6 masks", *columns, "Peak of `solve`, in fields"], rows)
    if "optics" in args.only:
        table(["Operator", *columns], by_operator(n, args.device))
    if "chains" in args.only:
        table([f"Chain, {n}×{n} unless it says", *columns], by_chain(n, args.device))
    if "backward" in args.only:
        rows = (with_backward(n, learn, args.device) for learn in (False, True))
        table([f"Masks, 8×{n}×{n}", *columns], rows)


if __name__ == "__main__":
    main()
