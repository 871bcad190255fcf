"""The wait for `torch.compile`, and then a forward and backward pass beside the eager one.

It compiles into an empty cache, after one tiny function has made Inductor probe the compiler.
"""

import os
import tempfile
from functools import partial
from typing import Any

import torch
from measure import coded, machine, options, race, seconds, table

import torchpr as pr


def train(layer: Any, b: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    b = b.clone().requires_grad_()
    return torch.autograd.grad(pr.losses.mse(layer(b), x), b)[0]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--kernel", choices=["on", "off"], default="off")
    parser.add_argument("--steps", type=int, default=30)
    args = parser.parse_args()
    os.environ["TORCHPR_NATIVE"] = str(int(args.kernel == "on"))
    op, x = (t.to(args.device) for t in coded(16 if args.quick else 128, 4, 8))
    b = pr.noise.Poisson(1000)(op(x))
    layer = pr.AlternatingGradient(op, args.steps)
    probing = seconds(partial(torch.compile(torch.sin), b), args.device)[0]
    compiled = torch.compile(layer, fullgraph=True)
    wait = seconds(partial(train, compiled, b, x), args.device)[0]
    jobs = {"eager": partial(train, layer, b, x), "compiled": partial(train, compiled, b, x)}
    (eager, wanted), (fast, got) = race(jobs, args.device, 5).values()
    miss = (got - wanted).norm() / wanted.norm()
    print(machine(args.device))
    times = [f"{t:.0f} s" for t in (probing, wait)]
    row = [args.kernel, *times, f"{eager:.2f} s", f"{fast / eager:.2f}", f"{miss:.0e}"]
    table(["Kernel", "Probing", "Wait", "Eager", "Compiled ÷ eager", "Gradients differ by"], [row])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", cache)
        main()
