"""A whole comparison, with its folder."""

from torchpr.running.devices import usable_device
from torchpr.running.folder import Destination
from torchpr.running.messages import log
from torchpr.studies.compare import report
from torchpr.studies.compare.record import FILES, Findings, Record, aligned
from torchpr.studies.compare.runs import measure, rehearse
from torchpr.studies.compare.settings import Comparison, run_folder


def compare(config: Comparison, destination: Destination, *, progress: bool = False) -> Findings:
    """Run every solver on the same problems, and write the tables and plots."""
    usable_device(config.device, config.precision)
    if config.instrument:
        op = config.own_operator()
        ratio = round(op.measurement_shape.numel() / op.signal_shape.numel(), 2)
        config = config.model_copy(update={"shape": list(op.signal_shape), "ratios": [ratio]})
        log.info(f"The instrument fixes the shape at {config.shape}, and the ratio at {ratio:g}.")
    rehearse(config)

    files = [*FILES, "curves.csv", "curves.png"]
    with (
        destination.claim("compare", files, runs=["solvers/*"]) as out,
        Record(out, config.to_yaml(), report.scalars, "compare", run_folder, progress) as record,
    ):
        measure(config, record)
        record.plot(report.draw_results(record.rows, config))
        record.plot(report.draw_progress(record.tables["curves"], config), "curves")

    plots = f"{out / 'plot.png'}, {out / 'curves.png'}"
    numbers = f"{out / 'results.csv'}, {out / 'curves.csv'}"
    table, places = aligned(report.summarize(record.rows)), {"plots": plots, "numbers": numbers}
    return Findings(record.rows, f"{table}\n\n{out.summary(places)}")
