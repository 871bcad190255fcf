"""Forward and backward through 20 steps, beside deepinv's unfolded gradient descent.

Both begin at the same start and train their step lengths and the masks. deepinv is also run at
the depth, and the step length, at which it is first as accurate as our 20 steps.
"""

from functools import partial
from typing import Any

import torch
from measure import coded, machine, options, race, table, without_kernel
from peers import deepinv_physics, descent

import torchpr as pr

DEPTH, MASKS = 20, 4


def main() -> None:
    args = options(__doc__).parse_args()
    fixed, x = (t.to(args.device) for t in coded(16 if args.quick else 128, MASKS, 8, "phase"))
    op = pr.CodedDiffraction(fixed.masks() / MASKS**0.5, learn=True)
    layer = pr.AlternatingGradient(op, DEPTH, learn=True)
    with torch.no_grad():
        b = op(x)
        start = pr.AlternatingGradient(op, 0)(b)
        goal = pr.relative_error(layer(b, start), x).median()

    @torch.no_grad()
    def depth_to_goal(stepsize: float) -> int:
        guess, step, physics = (
            start,
            descent(stepsize=stepsize, max_iter=1),
            deepinv_physics(op.masks()),
        )
        for depth in range(1, 300):
            guess = step(b, physics, init=guess)
            if pr.relative_error(guess, x).median() <= goal:
                return depth
        return 300

    matched, stepsize = min((depth_to_goal(size), size) for size in (0.75, 0.9, 0.95))

    def theirs(depth: int) -> torch.Tensor:
        model = descent(
            stepsize=[stepsize] * depth, max_iter=depth, unfold=True, trainable_params=["stepsize"]
        )
        return model.to(args.device)(b, deepinv_physics(op.masks()), init=start)

    def train(forward: Any) -> float:
        found = forward()
        pr.losses.mse(found, x).backward()
        return float(pr.relative_error(found.detach(), x).median())

    jobs = {f"torchpr, {DEPTH} steps": partial(train, lambda: layer(b, start))}
    jobs["the same, kernel off"] = without_kernel(*jobs.values())
    jobs |= {f"deepinv, {n} steps": partial(train, partial(theirs, n)) for n in (DEPTH, matched)}
    results = race(jobs, args.device, 1 if args.quick else 5)
    ours = next(iter(results.values()))[0]
    print(machine(args.device))
    rows = (
        [name, f"{1e3 * t:,.0f} ms", f"{t / ours:.1f}", f"{error:.0e}"]
        for name, (t, error) in results.items()
    )
    table(["Layer", "Forward and backward", "Ratio", "Median error"], rows)


if __name__ == "__main__":
    main()
