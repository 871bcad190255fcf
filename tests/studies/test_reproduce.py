"""`torchpr reproduce`, at its quick size, and the arithmetic behind its figures."""

import csv

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpr as pr
from torchpr.cli import main
from torchpr.io.images import read_image, write_png
from torchpr.running.config import load_config, shipped_configs
from torchpr.studies.compare.record import group
from torchpr.studies.reproduce import appendix, figure1, noise, synthetic, table1
from torchpr.studies.reproduce.methods import trace
from torchpr.studies.reproduce.run import EXPERIMENTS

METHODS = ("published", "wirtinger", "default")
TINY = ["steps=5", "trials=3", "d=8"]


def reproduce(name, out, *options, settings=()):
    overrides = [word for setting in settings for word in ("--set", setting)]
    return main(["reproduce", name, "--out", str(out), *map(str, options), *overrides])


def results(out):
    def value(text):
        try:
            return float(text)
        except ValueError:
            return text

    with (out / "results.csv").open(encoding="utf-8", newline="") as file:
        return [{key: value(text) for key, text in row.items()} for row in csv.DictReader(file)]


def shipped(name, *overrides):
    return load_config(EXPERIMENTS[name].Config, name, overrides, folder="reproduce")


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    """The output folder of an experiment's quick run, which is made once."""
    root = tmp_path_factory.mktemp("reproduce")

    def run(name):
        if not (root / name).exists():
            assert reproduce(name, root / name, "--quick") == 0
        return root / name

    return run


def test_every_experiment_has_one_config():
    assert set(shipped_configs("reproduce")) == set(EXPERIMENTS)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_run_leaves_a_plot_a_table_curves_and_its_config(name, quick):
    out, experiment = quick(name), EXPERIMENTS[name]
    assert read_image(out / "plot.png").std() > 0.05
    assert "plot" in EventAccumulator(str(out)).Reload().Tags()["images"]
    rows = group(results(out), "method")
    for method in METHODS:
        assert rows[method][-1]["applications"] > 0
        events = EventAccumulator(str(out / method)).Reload()
        tag, value, _ = experiment.scalar(rows[method][-1] | {"number": 1})
        assert events.Scalars(tag)[-1].value == pytest.approx(value)
    assert load_config(experiment.Config, out / "config.yaml") == shipped(name, *experiment.QUICK)


@pytest.mark.parametrize(
    ("name", "columns"),
    {
        "figure1": "model,signal,ratio,measurements,method,trials,success,applications",
        "figure2": "method,step,applications,error,best,worst",
        "table1": "number,picture,method,step,applications,error,paper_error",
        "appendix": "part,method,distance,ratio,applications,objective",
        "noise": "noise,snr_db,method,error_db,above_bound_db,applications",
    }.items(),
)
def test_results_keep_the_columns_of_version_1(name, columns, quick):
    assert ",".join(results(quick(name))[0]) == columns


def test_figure1_with_plenty_of_measurements(quick):
    rows = group(results(quick("figure1")), "method")
    for method in METHODS:
        assert [row["success"] for row in rows[method]] == [1, 1, 1, 1]
    assert {row["applications"] for row in rows["wirtinger"]} == {50 + 600}
    assert {row["applications"] for row in rows["published"]} == {50 + 600.5}  # and Ay at the start
    assert max(row["applications"] for row in rows["default"]) < 60


@pytest.mark.parametrize("model", ["gaussian", "masks"])
def test_the_published_algorithm_succeeds_at_the_papers_thresholds(model, tmp_path):
    at = f"{model}.ratios=[{figure1.THRESHOLDS[model]}]"
    settings = [f"models=[{model}]", at, "methods=[published]", "trials=10"]
    assert reproduce("figure1", tmp_path, settings=settings) == 0
    rows = group(results(tmp_path), "method")["published"]
    assert len(rows) == 2
    assert all(row["success"] >= 0.9 for row in rows)


def test_figure2_follows_the_error_down(quick):
    rows = group(results(quick("figure2")), "method")
    assert all(rows[method][0]["error"] > 0.1 for method in METHODS)
    assert all(rows[method][-1]["error"] < 1e-7 for method in METHODS)
    assert rows["default"][-1]["error"] < 2e-15


def test_table1_labels_a_stand_in_and_saves_what_it_recovers(quick):
    rows = results(quick("table1"))
    assert {(row["picture"], row["paper_error"]) for row in rows} == {
        ("stand-in: astronaut.png", "")
    }
    truth = table1._load(table1.SAMPLE, shipped("table1", *table1.QUICK)).x
    for method, curve in group(rows, "method").items():
        assert curve[-1]["error"] < 1e-6
        assert (read_image(quick("table1") / f"picture1_{method}.png") - truth).abs().max() < 0.003


def test_table1_knows_the_papers_picture_only_at_full_size(data):
    assert table1._load(data("stanford.jpg"), shipped("table1")).label == table1.STANFORD
    shrunk = table1._load(data("stanford.jpg"), shipped("table1", "max_side=64"))
    assert (shrunk.label, shrunk.x.shape) == ("stand-in: stanford.jpg", (3, 16, 64))


def test_table1_takes_grey_pictures_empty_channels_and_odd_names(tmp_path):
    red, grey = tmp_path / r"=a, $x_{$ é.png", tmp_path / "grey.png"
    write_png(red, torch.rand(3, 6, 9) * torch.tensor([1, 0, 0])[:, None, None])
    write_png(grey, torch.rand(7, 5))
    options = ["--picture", red, "--picture", grey]
    assert reproduce("table1", tmp_path / "out", *options, settings=["rounds=[2]"]) == 0
    curves = group(results(tmp_path / "out"), "picture", "method")
    for path in (red, grey):
        assert curves[f"stand-in: {path.name}", "default"][-1]["error"] < 1e-9


def test_table1_from_a_random_start(tmp_path):
    settings = ["start=random", "methods=[wirtinger]"]
    assert reproduce("table1", tmp_path, "--quick", settings=settings) == 0
    first, *_, last = results(tmp_path)
    assert (first["applications"], first["error"]) == (0, pytest.approx(2**0.5, abs=0.15))
    assert last["error"] < 1e-6


def test_the_appendix_ratio_is_one_near_the_solution(quick):
    rows = group(results(quick("appendix")), "method", "distance")
    assert rows["exact", 0.001][0]["ratio"] == pytest.approx(1, abs=0.01)
    assert rows["taylor", 10][0]["ratio"] == pytest.approx(1.5, abs=0.01)


@given(st.integers(0, 2**31), st.floats(0.05, 1))
def test_the_appendix_ratio_against_a_search_along_each_gradient(seed, distance):
    generator = torch.Generator().manual_seed(seed)
    *rows, truth, away = torch.randn(42, 5, dtype=torch.float64, generator=generator)
    matrix = torch.stack(rows)
    b, x = (matrix @ truth) ** 2, (truth + distance * away).requires_grad_()

    def fall(objective):
        (slope,) = torch.autograd.grad(objective(x), x)
        lengths = x.norm() * torch.logspace(-4, 0.5, 5000, dtype=torch.float64)[:, None]
        return (objective(x) - objective(x - lengths * slope / slope.norm()).min()).item()

    alternating = fall(lambda z: ((z @ matrix.T) * (matrix @ x.detach()) - b).square().mean(-1))
    wirtinger = fall(lambda z: ((z @ matrix.T) ** 2 - b).square().mean(-1))
    ratio = appendix.decrease_ratios(matrix, b[None], x.detach()[None])["exact"]
    assert ratio.item() == pytest.approx(alternating / wirtinger, rel=1e-3)


@pytest.mark.parametrize("distance", [0.001, 0.3, 10])
def test_the_appendix_models_against_autograds_hessians(distance):
    """The appendix's Hessian is that of G with b left out, wherever x is."""
    *rows, truth, away = torch.randn(42, 5, dtype=torch.float64)
    matrix = torch.stack(rows)
    b, x = (matrix @ truth) ** 2, truth + distance * away

    def fall(objective, curved_like):
        slope = torch.func.grad(objective)(x)
        curvature = slope @ torch.autograd.functional.hessian(curved_like, x) @ slope
        return (slope @ slope) ** 2 / (2 * curvature)

    def e(z):
        return ((matrix @ z) * (matrix @ x) - b).square().mean()

    def g(z, b=b):
        return ((matrix @ z) ** 2 - b).square().mean()

    ratios = appendix.decrease_ratios(matrix, b[None], x[None])
    assert ratios["taylor"].item() == pytest.approx(fall(e, e) / fall(g, g))
    assert ratios["appendix"].item() == pytest.approx(fall(e, e) / fall(g, lambda z: g(z, 0)))


def test_the_matching_noise_model_is_within_a_decibel_of_the_bound(quick):
    rows = group(results(quick("noise")), "method")["matched"]
    assert [row["noise"] for row in rows] == ["shot", "gaussian"]
    assert all(abs(row["above_bound_db"]) < 1 for row in rows)


@pytest.mark.parametrize("kind", ["shot", "gaussian"])
def test_the_bound_against_the_curvature_of_the_likelihood(kind):
    matrix, x = torch.randn(30, 4, dtype=torch.complex128), torch.randn(4, dtype=torch.complex128)
    b = (matrix @ x).abs() ** 2

    def expected_surprise(pairs):
        mean = (matrix @ torch.complex(pairs[:4], pairs[4:])).abs() ** 2
        return (50 * (mean - b * mean.log()) if kind == "shot" else (mean - b) ** 2 / 0.6).sum()

    information = torch.autograd.functional.hessian(expected_surprise, torch.cat([x.real, x.imag]))
    variance = b / 50 if kind == "shot" else torch.full_like(b, 0.3)
    wanted = torch.linalg.pinv(information, rtol=1e-10).trace()
    assert noise.cramer_rao(matrix, x, variance) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("kind", "count", "variance"), [("lowpass", 4, 1), ("gaussian", 32, 1 / 8)]
)
def test_signals_are_the_papers_sums(kind, count, variance):
    x = synthetic.signal(kind, 32, torch.Generator().manual_seed(1))
    parts = torch.randn(count, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    t = torch.arange(1, 33, dtype=torch.float64)
    terms = zip(range(-(count // 2 - 1), count // 2 + 1), variance**0.5 * parts, strict=True)
    wanted = sum(
        (r + 1j * j) * (2j * torch.pi * (k - 1) * (t - 1) / 32).exp() for k, (r, j) in terms
    )
    assert torch.allclose(x, wanted)


def test_a_trial_does_not_depend_on_its_batch():
    config = shipped("figure1")
    op, x = synthetic.draw_trials(config, "masks", "lowpass", 16, 3, range(4))
    last, y = synthetic.draw_trials(config, "masks", "lowpass", 16, 3, [3])
    assert torch.equal(op(x)[3], last(y)[0])
    assert not torch.equal(op.masks()[0], op.masks()[1])


def test_a_trace_ends_where_the_layer_does():
    op = pr.CodedDiffraction.random(16, 6)
    layer, b = pr.AlternatingGradient(op, 7), op(torch.randn(2, 16, dtype=torch.complex64))
    *_, last = trace(layer, b)
    assert last.step == 7
    assert torch.equal(last.estimate(), layer(b))


def test_earlier_results_are_kept_unless_told(tmp_path, capsys):
    assert reproduce("figure2", tmp_path, settings=TINY) == 0
    before, stream = results(tmp_path), torch.get_rng_state()
    assert reproduce("figure2", tmp_path, settings=[*TINY, "seed=1"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert reproduce("figure2", tmp_path, "--overwrite", settings=TINY) == 0
    assert results(tmp_path) == before
    assert len(list((tmp_path / "published").iterdir())) == 1
    assert torch.equal(torch.get_rng_state(), stream)


def test_an_interrupted_run_keeps_its_rows(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(pr.WirtingerFlow, "step", interrupt)
    assert reproduce("figure2", tmp_path, settings=TINY) == 130
    assert set(group(results(tmp_path), "method")) == {"published", "plain_mean"}


@pytest.mark.parametrize("name", ["figure2", "table1", "noise"])
def test_a_method_that_diverges_is_reported(name, tmp_path):
    size = ["max_side=8", "rounds=[40]"] if name == "table1" else ["d=8", "trials=2", "steps=80"]
    wild = ["published.lambda0=1e12", "methods=[published]", *(["snr=[30]"] * (name == "noise"))]
    assert reproduce(name, tmp_path, settings=size + wild) == 0
    last = group(results(tmp_path), "method")["published"][-1]
    assert not last.get("error", last.get("error_db")) < 1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("figure1", ["--set", "trails=3"], "did you mean 'trials'"),
        ("figure1", ["--set", "masks.ratios=[2.5]"], "integer"),
        ("figure1", ["--set", "methods=[]"], "at least 1"),
        ("figure1", ["--set", "d=1000000"], "GiB"),
        ("figure1", ["--picture", "a.png"], "is for table1"),
        ("figure2", ["--set", "version=2"], "upgrade"),
        ("noise", ["--set", "device=abacus"], "cannot be used"),
        ("table1", ["--picture", "absent.png"], "absent.png"),
        ("table1", ["--picture", "black.png"], "all black"),
        ("table1", ["--set", "num_masks=1000000"], "GiB"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(
    name, options, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    write_png("black.png", torch.zeros(4, 4))
    assert reproduce(name, tmp_path / "out", *options) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
