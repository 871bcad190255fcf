"""The cost of one step against bare FFTs, and the memory of a whole solve, by picture size."""

import torch
from measure import coded, machine, options, peak_bytes, race, table

import torchpr as pr

STEPS = 6


def measure(size: int, device: torch.device) -> list[str]:
    op, x = (t.to(device) for t in coded(size, 6, 1))
    b, field, near = op(x), op.field(x), x + 0.3 * x.roll(1, -1)
    short, long = (pr.AlternatingGradient(op, steps) for steps in (1, 1 + STEPS))
    jobs = {
        "short": lambda: short(b, near),
        "long": lambda: long(b, near),
        "fft": lambda: all(torch.fft.ifft2(torch.fft.fft2(field)).ndim for _ in range(STEPS)),
    }
    times = {name: t for name, (t, _) in race(jobs, device, max(2, 4096 // max(size, 256))).items()}
    step, pair = (times["long"] - times["short"]) / STEPS, times["fft"] / STEPS
    # The peak is in the start and the first checks, and later steps repeat them.
    peak = peak_bytes(lambda: long.solve(b, max_steps=7), device)
    return [
        f"{size}×{size}",
        f"{1e3 * step:.1f} ms",
        f"{step / pair:.2f}",
        f"{1e9 * step / size**2:.0f} ns",
        f"{peak / (field.numel() * field.element_size()):.1f}",
    ]


@torch.no_grad()
def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[256, 512, 1024, 2048])
    args = parser.parse_args()
    print(machine(args.device))
    rows = (measure(size, args.device) for size in ([16] if args.quick else args.sizes))
    table(
        ["6 masks", "Step", "In FFT pairs", "Per pixel", "Peak of `solve`, in fields"],
        rows,
    )


if __name__ == "__main__":
    main()
