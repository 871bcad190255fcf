import subprocess
import sys

import pytest

from torchpr import cli
from torchpr.commands import demo


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_every_command_has_help_and_those_with_results_take_out(command, capsys):
    with pytest.raises(SystemExit) as stop:
        cli.main([command, "--help"])
    assert stop.value.code == 0
    assert ("--out" in capsys.readouterr().out) == (command != "info")


def test_help_lists_the_commands_and_imports_none_of_them():
    command = [sys.executable, "-X", "importtime", "-m", "torchpr"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in done.stdout for name in cli.COMMANDS)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"matplotlib", "pydantic", "tensorboard", "torchvision", "h5py"}


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (ValueError("too few masks"), 2, "error: too few masks"),
        (
            OSError(28, "No space left on device", "a.png"),
            2,
            "error: a.png: No space left on device",
        ),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_failures_are_one_line_and_an_exit_code(monkeypatch, capsys, error, code, message):
    def fail(args):
        raise error

    monkeypatch.setattr(demo, "run", fail)
    assert cli.main(["demo"]) == code
    assert capsys.readouterr().err == f"torchpr demo: {message}\n"
