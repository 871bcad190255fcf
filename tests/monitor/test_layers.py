"""Each layer's curves over training, read back from the event files."""

import re

import pytest
import torch
from cases import coded, error, signals
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch.utils.tensorboard import SummaryWriter

import torchpr as pr
from torchpr.monitor import LayerCurves, TensorBoard


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def points(folder, tag):
    return {event.step: event.value for event in events(folder).Scalars(tag)}


def test_each_call_adds_its_own_errors_and_constants(tmp_path):
    op, layer = coded((6, 6), 6), pr.AlternatingGradient(None, 2, learn=True)
    curves, expected = LayerCurves(tmp_path), {}
    for iteration in (0, 7):
        x = signals(op, seed=iteration)
        layer.coupling.detach()[1] = iteration / 10
        layer(op(x), op=op, callback=curves.at(iteration, truth=x))
        expected[iteration] = layer.estimates(op(x), op=op).detach(), x
    curves.close()
    for depth in range(3):
        run = tmp_path / f"layer-0{depth}"
        for iteration, (found, x) in expected.items():
            residual = pr.losses.measurement(op, found[depth], op(x), reduction="none").sqrt()
            logged = [points(run, f"layers/{tag}")[iteration] for tag in ("error", "residual")]
            wanted = [error(op, found[depth], x).mean().item(), residual.mean().item()]
            assert logged == pytest.approx(wanted, rel=1e-5)
    factor = 3 ** torch.tensor(0.7).tanh().item()
    assert points(run, "layers/learned_coupling") == pytest.approx({0: 1, 7: factor})
    assert set(events(tmp_path / "layer-00").Tags()["scalars"]) == {
        "layers/residual",
        "layers/error",
    }
    assert [each.step for each in events(tmp_path).Images("pictures/layers/truth_phase")] == [0, 7]


def test_two_names_share_a_layout_and_a_users_constants_are_found(tmp_path):
    class Damped(pr.GerchbergSaxton):
        def __init__(self, op):
            super().__init__(op, 2)
            self.mu = torch.nn.Parameter(torch.tensor([0.25, 0.5]))

    op = coded(8, 8)
    with SummaryWriter(tmp_path) as writer:
        for name in ("train", "val (a+b)"):
            curves = LayerCurves(writer, name=name)
            Damped(op).solve(op(signals(op)), max_steps=5, callback=curves.at(3))
            curves.close()
    run = tmp_path / "layer-02"
    assert points(run, "val (a+b)/learned_mu") == {3: 0.5}
    stored = events(tmp_path).Tensors("custom_scalars__config__")[-1].tensor_proto.string_val[0]
    charts = [chart for group in Layout.FromString(stored).category for chart in group.chart]
    tags = events(run).Tags()["scalars"]
    matched = [[tag for tag in tags if re.match(chart.multiline.tag[0], tag)] for chart in charts]
    assert sorted(matched) == sorted([tag] for tag in tags) and len(tags) == 6


def test_a_deep_network_shows_an_even_choice_of_layers(tmp_path):
    op, curves = coded(8, 8), LayerCurves(tmp_path, pictures=False)
    pr.GerchbergSaxton(op, 64)(op(signals(op)), callback=curves.at(0))
    curves.close()
    assert sorted(int(run.name[6:]) for run in tmp_path.glob("layer-*")) == list(range(0, 65, 2))


@pytest.mark.parametrize("kind", ["layers", "solve"])
def test_a_truth_of_the_wrong_shape_is_named(tmp_path, kind):
    op, wrong = coded(8, 8), torch.ones(2, 9)
    watch = LayerCurves(tmp_path).at(0, truth=wrong)
    watch = watch if kind == "layers" else TensorBoard(tmp_path).against(wrong)
    with pytest.raises(ValueError, match=r"truth has shape \(2, 9\)"):
        pr.GerchbergSaxton(op).solve(op(signals(op)), callback=watch)


def test_a_board_takes_a_truth_for_each_call(tmp_path):
    op = coded(8, 8)
    with SummaryWriter(tmp_path) as writer:
        board = TensorBoard(writer)
        for seed in (1, 2):
            x = signals(op, seed=seed)
            pr.GerchbergSaxton(op, 0)(op(x), x, callback=board.against(x))
    assert points(tmp_path, "solve/error") == pytest.approx({0: 0, 1: 0}, abs=1e-12)
