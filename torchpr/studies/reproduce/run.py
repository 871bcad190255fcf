"""One of the paper's experiments, with its folder.

An experiment is a module with a `Config`, the overrides `QUICK`, and four functions: `prepare`
checks the input and returns the work, `draw` and `summarize` present its rows, and `scalar` says
where a row goes in TensorBoard.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchpr.running.config import ConfigSource, load_config, shipped_configs
from torchpr.running.devices import usable_device
from torchpr.running.folder import Destination
from torchpr.studies.compare.record import FILES, Findings, Record, Row, Scalar, aligned
from torchpr.studies.reproduce import appendix, figure1, figure2, noise, table1
from torchpr.studies.reproduce.methods import CURVES

EXPERIMENTS: dict[str, Any] = {
    "figure1": figure1,
    "figure2": figure2,
    "table1": table1,
    "appendix": appendix,
    "noise": noise,
}


def read_config(
    name: str, source: ConfigSource = None, overrides: Iterable[str] = (), *, quick: bool = False
) -> Any:
    """The settings of an experiment: by default the paper's."""
    experiment = EXPERIMENTS[name]
    overrides = [*(experiment.QUICK if quick else []), *overrides]
    source = source or shipped_configs("reproduce")[name]
    return load_config(experiment.Config, source, overrides, folder="reproduce")


def reproduce(
    name: str, config: Any, destination: Destination, *, progress: bool = False
) -> Findings:
    """Run an experiment, and write its table and plot."""
    experiment = EXPERIMENTS[name]
    usable_device(config.device, config.precision)
    work = experiment.prepare(config)

    def scalars(row: Row) -> list[Scalar]:
        return [experiment.scalar(row)]

    files = [*FILES, *(f"picture[0-9]*_{method}.png" for method in CURVES)]
    inputs = [Path(each).expanduser() for each in getattr(config, "pictures", ())]
    with (
        destination.claim(name, files, inputs=inputs, runs=CURVES) as out,
        Record(out, config.to_yaml(), scalars, name, progress=progress) as record,
    ):
        work(record)
        record.plot(experiment.draw(record.rows, config))

    table = aligned(experiment.summarize(record.rows, config))
    places = {"plot": out / "plot.png", "numbers": out / "results.csv"}
    return Findings(record.rows, f"{table}\n\n{out.summary(places)}")
