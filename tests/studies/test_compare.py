"""`torchpr compare`: its numbers against direct solves, its files, and users' own parts."""

import csv
import sys

import pytest
import torch
from cases import OPERATORS, signals
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torchpr as pr
from torchpr.cli import main
from torchpr.io.images import read_image
from torchpr.operators import dense
from torchpr.running.config import load_config
from torchpr.studies.compare.counting import Counted
from torchpr.studies.compare.record import group
from torchpr.studies.compare.scores import Answer, Trials, score
from torchpr.studies.compare.settings import Comparison
from torchpr.studies.compare.trials import add_noise, draw

TINY = ["--shape", 8, "--trials", 3, "--ratios", 8, "--set", "max_steps=4"]
OWN = """
import torch
import torchpr as pr

class Mine(pr.Solver):
    def step(self, problem, state, index):
        u = problem.field(state.x)
        descent = problem.precondition(problem.adjoint(problem.project(u) - u))
        return state._replace(x=state.x + 1.5 * descent, y=state.x)

def hologram(shape, ratio, generator):
    distances = [5e-5 * 3**plane for plane in range(int(ratio))]
    return pr.Propagation(shape, wavelength=5e-7, pixel=1e-6, distance=distances)

def slide(shape, generator):
    return 1 + 0.1 * torch.randn(shape, dtype=torch.complex64, generator=generator)

def dark(shape, generator):
    return torch.zeros(shape)

def nothing(*arguments):
    return None
"""


def compare(out, *options):
    return main(["compare", "--out", str(out), *map(str, options)])


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def own(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes longer than these tests' solves."""
    monkeypatch.setattr("torchpr.studies.compare.record.Record.plot", lambda *arguments: None)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    out = tmp_path_factory.mktemp("compare")
    options = ["--solvers", "alternatinggradient", "GerchbergSaxton", "--snr", "none", 40]
    sizes = ["--shape", 12, "--ratios", 8, "--trials", 5, "--set", "batch=3"]
    assert compare(out, *options, *sizes) == 0
    return out


def test_the_table_holds_what_a_direct_solve_gives(out, monkeypatch):
    applied, matvec = [], dense.matvec
    monkeypatch.setattr(dense, "matvec", lambda a, t: (applied.append(len(t)), matvec(a, t))[1])
    config = load_config(Comparison, out / "config.yaml")
    rows = group(table(out / "results.csv"), "method", "snr_db")
    assert len(rows) == 4
    for snr, threshold in ((None, 1e-5), (40.0, 0.03)):
        errors, steps, work = [], [], 0
        for op, x, b, _ in draw(config, 8.0, snr):
            assert (op(x) - b).norm() / b.norm() == pytest.approx(0.01 if snr else 0, rel=0.3)
            applied.clear()
            result = pr.GerchbergSaxton(op).solve(b)
            work += sum(applied) / 2
            errors += pr.relative_error(result.x, x).tolist()
            steps += result.steps.tolist()
        (row,) = rows["GerchbergSaxton", str(snr or "")]
        assert float(row["error"]) == pytest.approx(sorted(errors)[2])
        assert float(row["threshold"]) == pytest.approx(threshold)
        assert float(row["success"]) == sum(error < threshold for error in errors) / 5 == 1
        assert int(row["steps"]) == sorted(steps)[2]
        assert float(row["applications"]) == pytest.approx(work / 5)


def test_curves_lead_from_the_first_step_to_the_table(out):
    results = group(table(out / "results.csv"), "method", "snr_db")
    for case, curve in group(table(out / "curves.csv"), "method", "snr_db").items():
        assert [int(point["max_steps"]) for point in curve[:3]] == [1, 2, 4]
        assert float(curve[0]["error"]) > 0.05 and float(curve[0]["success"]) == 0
        assert all(curve[-1][key] == results[case][0][key] for key in ("error", "seconds"))


def test_plots_and_events(out):
    assert set(EventAccumulator(str(out)).Reload().Tags()["images"]) == {"plot", "curves"}
    assert all(read_image(out / name).std() > 0.05 for name in ("plot.png", "curves.png"))
    events = EventAccumulator(str(out / "solvers" / "gerchbergsaxton")).Reload()
    (point,) = events.Scalars("success_by_ratio_in_percent/40_dB")
    assert (point.step, point.value) == (800, 1)
    first, *_, last = events.Scalars("log10_error_by_microseconds/noiseless_ratio_8")
    assert first.value > -1.5 and last.value < -5


@pytest.mark.usefixtures("own", "no_plots")
def test_a_users_solver_operator_and_signal(tmp_path):
    parts = ["--operator", "mine.py:hologram", "--set", "signal=mine.py:slide"]
    sizes = ["--shape", 8, 8, "--ratios", 4, "--trials", 1, "--set", "max_steps=8"]
    assert compare("out", "--solvers", "mine.py:Mine", *parts, *sizes) == 0
    first, *_, last = table(tmp_path / "out" / "curves.csv")
    assert first["method"] == "Mine" and float(last["error"]) < float(first["error"]) < 0.2


@pytest.mark.usefixtures("no_plots")
def test_real_signals_are_solved_for_as_real(tmp_path):
    options = ["--operator", "real_gaussian", "--set", "signal=real", "--set", "max_steps=100"]
    assert compare(tmp_path, *TINY, "--solvers", "AlternatingGradient", *options) == 0
    assert table(tmp_path / "results.csv")[0]["success"] == "1.0"


@pytest.mark.usefixtures("no_plots")
def test_a_result_depends_on_the_seed_alone_and_replaces_others_only_if_told(tmp_path, capsys):
    random = "{name: RAAR, options: {start: random}}"
    assert compare(tmp_path, *TINY, "--set", f"solvers=[paper, {random}]") == 0
    before, stream = table(tmp_path / "results.csv")[1], torch.get_rng_state()
    alone = [*TINY, "--set", f"solvers=[{random}]"]
    assert compare(tmp_path, *alone) == 2 and "--overwrite" in capsys.readouterr().err
    assert compare(tmp_path, *alone, "--overwrite") == 0
    assert table(tmp_path / "results.csv")[0]["error"] == before["error"]
    assert [path.parent.name for path in tmp_path.glob("solvers/*/*")] == ["raar"]
    assert compare(tmp_path, *alone, "--overwrite", "--set", "seed=1") == 0
    assert table(tmp_path / "results.csv")[0]["error"] != before["error"]
    assert torch.equal(torch.get_rng_state(), stream)


def test_a_label_stays_text_and_a_divergence_is_drawn(tmp_path):
    label = "a/../../$x_{$, é"
    wild = f"{{name: paper, label: '{label}', options: {{lambda0: 1e30}}}}"
    assert compare(tmp_path / "out", *TINY, "--set", f"solvers=[{wild}]") == 0
    (row,) = table(tmp_path / "out" / "results.csv")
    assert (row["method"], row["success"]) == (label, "0.0")
    assert len(list(tmp_path.glob("out/solvers/*/events*"))) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_score_counts_false_claims_and_takes_nan_for_a_failure():
    op, x = pr.GaussianMatrix(8, 2), torch.tensor([[1.0, 0]] * 4)
    found = x + torch.tensor([[0, 0], [0, 2e-5], [0, 0.5], [0, torch.nan]])
    answer = Answer(found, converged=torch.ones(4, dtype=torch.bool))
    result = score(lambda op, b: {"mine": answer}, [Trials(op, x, op(x))])["mine"]
    assert (result.success(1e-5), result.wrongly_converged(1e-5)) == (0.25, 2)


@pytest.mark.usefixtures("own")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--solvers", "RAR"], "did you mean 'RAAR'"),
        (["--solvers", "RAAR", "raar"], "two solvers"),
        (["--solvers", "mine.py:Absent"], "defines no Absent"),
        (["--solvers", "mine.py:nothing"], "not a torchpr Solver"),
        (["--set", "solvers=[{name: RAAR, options: {bta: 1}}]"], "bta"),
        (["--set", "solvers=[{name: RAAR, options: {beta: 2}}]"], "beta must be"),
        (["--set", "solvers=[{name: RAAR, label: '=1+1'}]"], "from a letter"),
        (["--operator", "masks", "--ratios", 4, 2.5], "cannot be 2.5"),
        (["--operator", "real_gaussian"], "signal=real"),
        (["--operator", "mine.py:nothing"], "one torchpr Operator"),
        (["--set", "signal=mine.py:nothing"], "tensor of shape (8,)"),
        (["--set", "signal=mine.py:dark"], "dark"),
        (["--shape", 1000000], "GiB"),
        (["--operator", "masks", "--shape", 100000, 100000], "GiB"),
        (["--snr", "nan"], "snr"),
        (["--set", "version=2"], "upgrade"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(options, message, tmp_path, capsys):
    assert compare("out", *TINY, *options) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", ["shot", "gaussian"])
def test_noise_has_the_stated_level(kind):
    b = torch.randn(1, 50_000, dtype=torch.complex128).abs() ** 2
    noisy, variance = add_noise(b, kind, 20, torch.Generator().manual_seed(0))
    assert (noisy - b).square().sum() / b.square().sum() == pytest.approx(0.01, rel=0.05)
    assert variance.sum() / b.square().sum() == pytest.approx(0.01)


def test_counting_goes_by_item():
    op = Counted(pr.CodedDiffraction.random(8, 5))
    op.adjoint(op.field(torch.ones(3, 8, dtype=torch.complex64)))
    assert op.applications == 3
    each = Counted(pr.DenseMatrix(torch.randn(4, 12, 3)))
    each.field(torch.tensor([1.0, 0, 0, 1])[:, None].expand(4, 3))
    assert each.applications == 1


@pytest.mark.parametrize("name", OPERATORS)
def test_counting_changes_no_result(name):
    op = OPERATORS[name](torch.complex128)
    b, counted = op(signals(op, 2)), Counted(op)
    assert_close(pr.AlternatingGradient(counted, 3)(b), pr.AlternatingGradient(op, 3)(b))
    assert counted.applications >= 2 * 3
