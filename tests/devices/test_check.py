"""`torchpr info --check` passes on a sound device, and finds one that is wrong."""

import pytest
import torch

import torchpr as pr
from torchpr.cli import main
from torchpr.studies.check import check_device, run, timing
from torchpr.studies.check.cases import Case, cases
from torchpr.studies.check.operators import OPERATORS


@pytest.fixture(autouse=True)
def _small_timings(monkeypatch):
    monkeypatch.setattr(timing, "SIZES", [timing.Size(1, 8, 4, backward=True)])
    monkeypatch.setattr(timing, "_ROUNDS", (1, 1))


@pytest.mark.device
def test_every_check_passes_even_with_the_limits_of_mps(device, request, capsys):
    if device.type == "standin":
        request.getfixturevalue("mps")
    streams = torch.get_rng_state, torch.get_device_module(device).get_rng_state
    before = [stream() for stream in streams]
    code = main(["info", "--check", "--device", str(device)])
    printed = capsys.readouterr().out
    assert code == 0, printed
    assert printed.count("| ok ") == len(list(cases())) + 1
    assert "times the bare FFT pair" in printed and f"{device}" in printed
    assert all(map(torch.equal, before, (stream() for stream in streams)))


def test_every_shipped_operator_is_checked():
    exported = (getattr(pr, name) for name in pr.__all__)
    kinds = {each for each in exported if isinstance(each, type) and issubclass(each, pr.Operator)}
    built = [make() for make in OPERATORS.values()]
    missing = {kind for kind in kinds if not any(isinstance(op, kind) for op in built)}
    assert missing == {pr.DeepinvPhysics}  # which needs another package


def in_single_precision(fault):
    return lambda op, x, start: [x, fault(x) if x.dtype == torch.complex64 else x]


@pytest.mark.parametrize(
    ("fault", "found"),
    [
        (lambda x: 1.01 * x, "differs by 1e-02"),
        (lambda x: x * torch.nan, "differs by inf"),
        (lambda x: x.view(7), "RuntimeError: shape"),
    ],
)
def test_a_wrong_result_fails_its_row_alone(fault, found, monkeypatch, capsys):
    masks = OPERATORS["CodedDiffraction"]
    both = [Case("bad", masks, in_single_precision(fault)), Case("good", masks, lambda *a: [a[1]])]
    monkeypatch.setattr(run, "cases", lambda: both)
    with torch.inference_mode():
        report = check_device("cpu")
    assert [row.passed for row in report.rows] == [False, True, True] and not report.passed
    assert report.rows[0].found.startswith(found)
    assert main(["info", "--check", "--device", "cpu"]) == 1
    assert "1 of 3 checks FAILED" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "meta", ""])
def test_a_device_that_is_absent_is_named_before_anything_is_printed(name, capsys):
    assert main(["info", "--check", "--device", name]) == 2
    printed = capsys.readouterr()
    assert f"device {name!r} cannot be used" in printed.err and not printed.out
    with pytest.raises(ValueError, match=r"try .*cpu"):
        check_device(name)


def test_a_device_needs_check(capsys):
    assert main(["info", "--device", "cpu"]) == 2
    assert "add --check" in capsys.readouterr().err
