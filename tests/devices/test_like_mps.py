"""What torchpr does on Apple's GPU, which has no double precision and few complex operations."""

import numpy as np
import pytest
import torch
from cases import coded, signals
from optics_cases import propagation
from solver_cases import CASES
from torch.testing import assert_close

import torchpr as pr
from torchpr.cli import main
from torchpr.monitor import TensorBoard
from torchpr.networks.search import at_half_size

pytestmark = [pytest.mark.device, pytest.mark.filterwarnings("ignore::torchpr.ConvergenceWarning")]


def test_the_stand_in_refuses_what_mps_lacks(mps):
    t = torch.ones(1, 1, 5, 5, device=mps)
    for mistake in (
        lambda: t.double(),
        lambda: (1j * t).nan_to_num(),
        lambda: torch.nn.functional.interpolate(t, (3, 3), mode="area"),
    ):
        with pytest.raises((TypeError, NotImplementedError), match="MPS does not support"):
            mistake()


def test_arrays_in_double_precision_are_taken_in_single(mps, tmp_path):
    op = coded((4, 4), 8, torch.complex64)
    x = signals(op, 1)
    b, layer = op(x).numpy(), pr.AlternatingGradient(op.to(mps))
    assert b.dtype == np.float64
    watch = TensorBoard(tmp_path, truth=x)
    found = layer.solve(b, (x + 0.1).numpy(), tol=1e-4, callback=watch).x
    assert found.dtype == torch.complex64
    assert pr.relative_error(found.cpu().flatten(), x.flatten()) < 1e-3


def test_distances_may_be_a_list_of_numbers_and_tensors(mps):
    op = propagation(torch.complex64, distance=[5e-6, torch.tensor(21e-6, device=mps)])
    assert_close(op.distance().cpu(), torch.tensor([5e-6, 21e-6]))


def test_an_odd_support_is_halved(mps):
    op = pr.OversampledFourier(torch.ones(67, 69).tril())
    expected = at_half_size(op).support()
    assert torch.equal(at_half_size(op.to(mps)).support().cpu(), expected)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_solver(mps, case):
    op, _, b = case.pose(torch.complex64)
    layer = case.solver(op.to(mps), 1)
    layer.start_steps = 2
    assert layer(b.to(mps)).isfinite().all()


@pytest.mark.parametrize("command", [["demo"], ["compare"], ["reproduce", "figure2"]])
def test_a_command_names_the_setting_that_asks_for_double_precision(mps, command, tmp_path, capsys):
    settings = [f"--set=device={mps}", "--set=precision=double"]
    assert main([*command, *settings, "--out", str(tmp_path / "out")]) == 2
    assert "set precision=single" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
