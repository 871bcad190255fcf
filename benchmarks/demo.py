"""Time and peak memory of the solve in `torchpr demo`: its photograph, in colour, with 6 masks."""

import torch
from measure import machine, options, peak_bytes, race, table

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image


def main() -> None:
    args = options(__doc__).parse_args()
    x = read_image(SAMPLE).to(args.device)
    x = x[:, :32, :32] if args.quick else x
    generator = torch.Generator().manual_seed(0)
    op = pr.CodedDiffraction.random(x.shape[1:], 6, generator=generator, device=args.device)
    b, layer = op(x), pr.AlternatingGradient(op)
    spent, result = race({"solve": lambda: layer.solve(b)}, args.device, 5)["solve"]
    peak = peak_bytes(lambda: layer.solve(b), args.device)
    error = float(pr.relative_error(result.x, x).max())
    print(machine(args.device))
    row = [
        int(result.steps.max()),
        f"{error:.0e}",
        f"{1e3 * spent:.0f} ms",
        f"{peak / 2**20:.0f} MB",
    ]
    table(["Steps", "Error", "Time", "Peak memory"], [row])


if __name__ == "__main__":
    main()
