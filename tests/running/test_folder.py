"""What the commands share: `--out`, and their seeds."""

import argparse
from types import SimpleNamespace

from torchpr.running.folder import Output
from torchpr.running.seeds import seed_for
from torchpr.studies.reproduce.synthetic import stream


def test_what_the_examples_of_0_1_import_still_works(tmp_path):
    from torchpr.experiments.options import add_output_options, tensorboard_command
    from torchpr.io.atomic import prepare_output
    from torchpr.monitor.pictures import log_picture, magnitude_picture, phase_picture, tile

    parser = argparse.ArgumentParser()
    add_output_options(parser)
    args = parser.parse_args(["--out", str(tmp_path / "a run")])
    out = prepare_output(args.out, overwrite=args.overwrite, name="mine")
    assert out.is_dir() and str(out) in tensorboard_command(out)
    assert all(map(callable, (log_picture, magnitude_picture, phase_picture, tile)))


def test_the_summary_lines_up_and_ends_with_the_curves(tmp_path):
    lines = Output(tmp_path).summary({"residual": 0.5, "time": "1 s"}).splitlines()
    assert lines[:2] == ["residual  0.5", "time      1 s"]
    assert lines[2].startswith("curves    tensorboard --logdir")


def test_seeds_are_those_of_stored_runs():
    assert seed_for(0, "crop", 1, 2) == 30966303524934657
    assert stream(SimpleNamespace(seed=0), "masks").initial_seed() == 198310841945143
