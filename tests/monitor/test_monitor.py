import io
import math

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html
from torch.utils.tensorboard import SummaryWriter

import torchpr as pr
from torchpr.monitor import TensorBoard
from torchpr.monitor.pictures import log_picture, magnitude_picture, phase_picture, tile, verbatim


def problem(shape=(16, 16), batch=(), **options):
    generator = torch.Generator().manual_seed(0)
    op = pr.CodedDiffraction.random(shape, generator=generator, **options)
    x = torch.randn(*batch, *shape, dtype=torch.complex64, generator=generator)
    return op, x, op(x)


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"images": 0}).Reload()


def curve(run, tag):
    return torch.tensor([event.value for event in run.Scalars(tag)])


def picture(run, label):
    encoded = run.Images(f"pictures/solve/{label}")[-1].encoded_image_string
    return np.array(Image.open(io.BytesIO(encoded))).astype(int)


def test_curves_are_those_of_the_estimates(tmp_path):
    op, x, b = problem(batch=(2,))
    layer = pr.AlternatingGradient(op, steps=6)
    logged = layer(b, callback=TensorBoard(tmp_path, truth=x))
    torch.testing.assert_close(logged, layer(b))

    run = events(tmp_path)
    errors = torch.stack([pr.relative_error(estimate, x) for estimate in layer.estimates(b)])
    torch.testing.assert_close(curve(run, "solve/error"), errors.mean(1))
    torch.testing.assert_close(curve(run, "solve/worst_error"), errors.amax(1))
    torch.testing.assert_close(curve(run, "solve/log10_error"), errors.mean(1).log10())
    for label in ("residual", "step_length", "gap"):
        assert [event.step for event in run.Scalars(f"solve/{label}")] == list(range(7))
    assert [event.step for event in run.Images("pictures/solve/phase")] == [0, 1, 2, 4, 6]
    (settings,) = run.Tensors("solve/settings/text_summary")
    assert b"CodedDiffraction" in settings.tensor_proto.string_val[0]


def test_the_last_pictures_look_like_the_truth(tmp_path):
    op, x, b = problem()
    pr.AlternatingGradient(op).solve(b, callback=TensorBoard(tmp_path, truth=x))
    run = events(tmp_path)
    for label in ("magnitude", "phase"):
        assert picture(run, label).std() > 20
        assert np.abs(picture(run, label) - picture(run, f"truth_{label}")).max() <= 4


@pytest.mark.parametrize("centered", [False, True])
def test_measurements_have_the_zero_frequency_in_the_centre(tmp_path, centered):
    op = pr.CodedDiffraction(torch.ones(4, 129, 129), centered=centered)
    x = torch.ones(129, 129)
    pr.AlternatingGradient(op, steps=1)(op(x), x0=x, callback=TensorBoard(tmp_path))
    frame = picture(events(tmp_path), "measurements")[:129, :129].sum(-1)
    assert divmod(frame.argmax(), 129) == (64, 64)


def test_bad_pixels_do_not_change_the_picture_of_the_measurements(tmp_path):
    op, _, b = problem()
    valid = torch.ones(16, 16, dtype=torch.bool)
    valid[3, 4] = False
    for name, value in (("nan", math.nan), ("hot", 4e9)):
        board = TensorBoard(tmp_path / name)
        pr.AlternatingGradient(op, steps=1)(b.where(valid, value), valid=valid, callback=board)
    nan, hot = (picture(events(tmp_path / name), "measurements") for name in ("nan", "hot"))
    assert np.array_equal(nan, hot)


@pytest.mark.parametrize(
    ("shape", "batch"), [((40,), ()), ((40,), (9,)), ((5, 7), (2, 3)), ((3, 4, 5), (1,))]
)
def test_any_rank_and_batch(tmp_path, shape, batch):
    op, x, b = problem(shape, batch)
    board = TensorBoard(tmp_path, truth=x.numpy(), every=3)
    pr.AlternatingGradient(op, steps=4)(b, callback=board)
    assert [e.step for e in events(tmp_path).Images("pictures/solve/magnitude")] == [0, 3, 4]


def test_camera_counts_in_numpy(tmp_path):
    op, _, b = problem()
    counts, valid = (1000 * b).numpy().astype(">u2"), np.ones((16, 16), bool)
    pr.AlternatingGradient(op, steps=1)(counts, valid=valid, callback=TensorBoard(tmp_path))
    assert picture(events(tmp_path), "measurements").std() > 20


def test_a_matrix_and_a_dark_frame(tmp_path):
    op = pr.GaussianMatrix(48, 8, generator=torch.Generator().manual_seed(0))
    pr.AlternatingGradient(op, steps=2)(torch.zeros(48), callback=TensorBoard(tmp_path))
    assert curve(events(tmp_path), "solve/residual").tolist() == [0, 0, 0]


def test_rgb_is_one_colour_picture(tmp_path):
    op, _, _ = problem()
    x = torch.tensor([1.0, 0.5, 0.25])[:, None, None].expand(3, 16, 16)
    pr.AlternatingGradient(op).solve(op(x), callback=TensorBoard(tmp_path, rgb=True))
    assert np.abs(picture(events(tmp_path), "magnitude") - [255, 127, 63]).max() <= 1


def test_later_solves_get_their_own_run(tmp_path):
    op, _, b = problem()
    board = TensorBoard(tmp_path)
    for steps, callback in ((1, board), (2, board), (3, TensorBoard(tmp_path))):
        pr.AlternatingGradient(op, steps=steps)(b, callback=callback)
    runs = (tmp_path, tmp_path / "solve-2", tmp_path / "solve-3")
    assert [len(curve(events(run), "solve/residual")) for run in runs] == [2, 3, 4]


def test_a_users_writer_stays_open_and_training_goes_on(tmp_path):
    op, x, b = problem()
    layer = pr.AlternatingGradient(op, steps=2, learn=True)
    with SummaryWriter(tmp_path) as writer:
        board = TensorBoard(writer, name="mine")
        for _ in range(2):
            assert pr.relative_error(layer(b, callback=board), x, dim=(0, 1)).requires_grad
        assert [event.step for event in events(tmp_path).Scalars("mine/gap")] == list(range(6))
        assert writer.all_writers is not None


@pytest.mark.parametrize(
    ("options", "message"), [({"truth": torch.ones(16)}, "truth has shape"), ({"rgb": True}, "rgb")]
)
def test_a_mismatch_is_refused_before_anything_is_written(tmp_path, options, message):
    op, _, b = problem()
    with pytest.raises(ValueError, match=message):
        pr.AlternatingGradient(op)(b, callback=TensorBoard(tmp_path, **options))
    assert not list(tmp_path.iterdir())


def test_the_phase_map_is_cyclic():
    angles = torch.tensor([[-math.pi + 1e-3, math.pi - 1e-3, 0, 1.5, -1.5]])
    colours = phase_picture(torch.polar(torch.ones(1, 5), angles))[:, 0].T
    assert (colours[0] - colours[1]).abs().max() < 0.01
    assert torch.pdist(colours[1:]).min() > 0.3


def test_pictures_ignore_units_and_non_finite_values():
    values = torch.tensor([[1.0, 13.0, 100.0, math.inf, math.nan, -1.0]])
    for paint in (log_picture, magnitude_picture):
        torch.testing.assert_close(paint(values * 2.0**-60), paint(values))
        assert paint(values)[:, 0, :3].sum(0).diff().min() > 0


def test_tiles_run_in_rows():
    sheet = tile(torch.tensor([0.1, 0.2, 0.3]).reshape(3, 1, 1, 1), columns=2, gap=1)
    torch.testing.assert_close(sheet[0], torch.tensor([[0.1, 1, 0.2], [1, 1, 1], [0.3, 1, 1]]))


def test_text_stays_text():
    html = markdown_to_safe_html(verbatim("my_*file*_<b>.png\n```\n![x](y)\r# z\n```"))
    assert html == "<pre><code>my_*file*_&lt;b&gt;.png\n```\n![x](y)\n# z\n```\n</code></pre>"
