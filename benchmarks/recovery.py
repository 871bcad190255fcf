"""How often each solver recovers a complex signal from few measurements, and what it spends."""

from typing import Any

from measure import machine, options, table

from torchpr.running.config import load_config
from torchpr.studies.compare.runs import run
from torchpr.studies.compare.settings import Comparison

MASKS = 3, 6
QUICK = ["trials=2", "shape=[8]", "max_steps=20"]
# The first solver runs as users run it. The baselines keep the config's double precision, and
# have fewer trials, since their failures are slow.
DEFAULT, BASELINE = {"precision": "single"}, {"trials": 50}


def row(config: Comparison, ratio: float) -> list[Any]:
    cells, mistaken = [], 0
    for place, entry in enumerate(config.solvers):
        changes = BASELINE if place else DEFAULT
        found = run(config.model_copy(update=changes), entry, ratio, None)
        solved = found.errors < config.success
        steps = f" ({int(found.steps[solved].median())})" if solved.any() else ""
        cells.append(f"{100 * found.success(config.success):g}%{steps}")
        mistaken += found.wrongly_converged(config.success)
    name = f"{ratio} octanary masks" if config.operator == "masks" else f"Gaussian, N = {ratio:g}d"
    return [name, *cells, mistaken]


def main() -> None:
    args = options(__doc__).parse_args()
    overrides = [f"device='{args.device}'", *(QUICK if args.quick else [])]
    gaussian = load_config(Comparison, "recovery", overrides, folder="compare")
    masks = gaussian.model_copy(update={"operator": "masks"})
    cases = [*((gaussian, ratio) for ratio in gaussian.ratios), *((masks, n) for n in MASKS)]
    print(machine(args.device))
    labels = [entry.label for entry in gaussian.solvers]
    header = ["Recovered (median steps)", *labels, "Wrongly called converged"]
    table(header, (row(*case) for case in (cases[-1:] if args.quick else cases)))


if __name__ == "__main__":
    main()
