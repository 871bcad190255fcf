"""The C kernel against its PyTorch twin, and the twin against autograd and explicit sums."""

from types import SimpleNamespace

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from kernel_cases import FORMS, KERNEL, TWIN, WEIGHTINGS, arguments, assert_like_twin, everything
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torchpr import kernels
from torchpr.kernels import AMPLITUDE, Weighting, axes, build, fused, groups, library, native
from torchpr.kernels.job import Job

built = pytest.mark.skipif(library.library().code is None, reason=library.library().note)
sizes = st.sampled_from([n for n in range(2, 65) if axes.is_smooth(n)])


@pytest.fixture(params=build.VARIANTS)
def variant(request, monkeypatch):
    chosen = library.load(request.param)
    if chosen.code is None or request.param not in library.variants():
        pytest.skip(f"this machine does not run the build for {request.param}")
    monkeypatch.setattr(library, "_best", lambda: chosen)


@built
@pytest.mark.parametrize("form", FORMS)
def test_the_kernel_equals_its_twin(variant, form):
    for k, weighting in enumerate(WEIGHTINGS.values()):
        for extras in (False, True):
            case = arguments(form, (24, 20), modes=1 + k % 2, extras=extras)
            assert_like_twin(*case, weighting)


@built
@given(st.sampled_from(FORMS), sizes, sizes, st.integers(1, 3), st.integers(1, 3))
@example("padded", 2, 2, 1, 1)
def test_at_any_size(form, height, width, items, frames):
    case = arguments(form, (height, width), items=items, frames=frames)
    assert_like_twin(*case, WEIGHTINGS["roots"])


@built
@pytest.mark.parametrize("shape", [(120,), (4096,), (7, 6, 22), (16, 12, 8)])
@pytest.mark.parametrize("form", FORMS[:7])
def test_in_one_and_three_dimensions(variant, form, shape):
    for modes, frames in ((1, 2), (2, 3)):
        case = arguments(form, shape, items=modes + 1, frames=frames, modes=modes)
        assert_like_twin(*case, WEIGHTINGS["roots"])


@built
@pytest.mark.parametrize("shape", [(154, 130), (320, 8), (4, 1280), (2048, 2), (3, 2048), (512, 9)])
def test_at_the_sizes_of_real_frames(shape):
    assert_like_twin(*arguments("masks", shape, items=1, frames=2), WEIGHTINGS["roots"])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("frames_at_a_time", [2, 6])
def test_the_twin_in_groups_equals_the_twin(form, frames_at_a_time, monkeypatch):
    monkeypatch.setattr(groups, "_PIXELS", frames_at_a_time * 24 * 20)
    case = (*arguments(form, (24, 20), items=3), Weighting(0.5, 0.5, torch.tensor([0.1, 0.2, 0.3])))
    grouped = SimpleNamespace(sweep=groups.sweep, linear=TWIN.linear)
    assert_close(everything(grouped, *case), everything(TWIN, *case), rtol=1e-3, atol=1e-3)


def test_which_sizes_are_taken():
    taken = [n for n in range(33) if axes.is_smooth(n)]
    assert taken == [n for n in range(2, 33) if n not in (17, 19, 23, 29, 31)]
    optics, x, b, *_ = arguments("masks", (7, 34))
    assert not native.serves(optics, b.shape)
    assert kernels.sweep(optics, x, b, AMPLITUDE).x.shape == x.shape


@built
def test_strides_and_lazy_conjugates():
    optics, x, b, valid, background = arguments("near field", (12, 16), modes=2)
    masks = optics.masks.transpose(1, 2).contiguous().transpose(1, 2)
    optics = optics._replace(masks=masks.conj(), filter=optics.filter.mT.contiguous().mT)
    b = torch.complex(b, -b).conj().imag  # strided, and lazily negated
    x, valid = x.repeat(2, 1, 2)[::2, :, ::2], valid.expand_as(b)
    assert_like_twin(optics, x, b, valid, background[..., :1].expand_as(b), AMPLITUDE)


@built
@pytest.mark.parametrize("name", WEIGHTINGS)
def test_zeros_stay_finite_and_nan_stays_in_its_item(name):
    optics, x, b, *_ = arguments("own masks", (12, 10), items=4)
    x[0], b[1], x[2, 3, 4] = 0, 0, torch.nan
    case = (optics, x, b, None, None, WEIGHTINGS[name])
    expected = everything(TWIN, *case)
    for label, got in everything(KERNEL, *case).items():
        assert got[[0, 1, 3]].isfinite().all(), label
        assert_close(got[:2], expected[label][:2], rtol=1e-3, atol=1e-3, msg=label)
        if label in ("alone x", "misfit misfit", "backward x"):
            assert got[2].isnan().all(), label


@built
@pytest.mark.parametrize(
    "form, shape, items, frames",
    [
        ("masks", (32, 48), 6, 2),
        ("scan", (40, 30), 1, 15),
        ("near field", (128, 128), 1, 1),
        ("binned", (128, 128), 1, 1),
        ("stacked", (40, 30), 1, 15),
        ("padded filter", (24, 28, 26), 1, 1),
        ("cropped", (2**14,), 1, 1),
    ],
)
def test_threads_do_not_change_a_bit(form, shape, items, frames, monkeypatch):
    """The cases share out items, halves of one, frames, and parts of a frame."""
    if not library.openmp():
        pytest.skip("this PyTorch has no OpenMP")
    case, runs = arguments(form, shape, items=items, frames=frames), []
    for count in (1, 2, 3):
        monkeypatch.setattr(library, "threads", lambda count=count: count)
        runs.append(everything(KERNEL, *case, AMPLITUDE))
    assert_close(runs[1:], runs[:1] * 2, rtol=0, atol=0)


@pytest.mark.parametrize("form", ["scan", "near field", "cropped"])
def test_the_twin_is_the_slope_of_the_misfit(form):
    optics, x, b, valid, background = arguments(form, (4, 6), modes=2, dtype=torch.float64)
    x, masks = x.requires_grad_(), optics.masks.requires_grad_()
    misfit = torch.zeros(b.shape[:2], dtype=b.dtype)
    for j in range(b.shape[1]):
        window = x if optics.rows is None else x[:, optics.rows[j]][:, :, optics.columns[j]]
        lit = masks[:, j % masks.shape[1]] * window[:, None]
        if form == "cropped":
            v = torch.fft.ifft2(lit, norm="ortho")[..., 1:, :-1]
        elif form == "scan":
            v = torch.fft.fft2(lit, norm="ortho")
        else:
            v = torch.fft.ifft2(optics.filter[j] * torch.fft.fft2(lit))
        a = v.abs().square().sum(1) + background[:, j]
        misfit[:, j] = (valid[:, 0] * (a.sqrt() - b[:, j].sqrt()) ** 2).sum((1, 2))
    want = ("x", "masks", "misfit")
    got = kernels.sweep(optics, x, b, AMPLITUDE, valid=valid, background=background, want=want)
    assert_close(got.misfit, misfit)
    assert_close((2 * got.x, 2 * got.masks), torch.autograd.grad(misfit.sum(), (x, masks)))


def differentiable(form, dtype, roots=False, shape=(4, 6)):
    """A function of everything that has a gradient, and its inputs."""
    optics, x, b, valid, background = arguments(form, shape, modes=2, dtype=dtype)

    def function(x, b, background, constants, masks, filter=None):
        weighting = Weighting(*constants, low=-0.7, roots=roots)
        out = kernels.sweep(
            *(optics._replace(masks=masks, filter=filter), x, b, weighting),
            valid=valid,
            background=background,
            want=("x", "intensity", "misfit"),
        )
        return out.x, out.intensity, out.misfit

    constants = torch.tensor([[0.5, 0.6], [0.4, 0.3], [0.1, 0.2]], dtype=dtype)
    inputs = [x, b, background, constants, optics.masks, optics.filter]
    return function, [t.requires_grad_() for t in inputs if t is not None]


@pytest.mark.parametrize("form, roots", [("near field", False), ("padded", True), ("scan", False)])
def test_gradients_of_every_order_and_mode(form, roots):
    function, inputs = differentiable(form, torch.float64, roots)
    assert gradcheck(
        function, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True
    )
    assert gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("form", FORMS)
def test_the_written_backward_pass_is_autograds(form):
    function, inputs = differentiable(form, torch.float32, shape=(12, 16))

    def loss(*inputs):
        z, a, misfit = function(*inputs)
        return (z * z).real.sum() + a.sqrt().sum() + misfit.square().sum() / 100

    expected = torch.func.grad(loss, tuple(range(len(inputs))))(*inputs)  # on the twin
    for got, wanted in zip(torch.autograd.grad(loss(*inputs), inputs), expected, strict=True):
        assert (got - wanted).norm() < 1e-4 * wanted.norm()


@pytest.mark.parametrize("switch", ["1", "0"])
def test_the_graph_keeps_no_field(switch, monkeypatch):
    monkeypatch.setenv("TORCHPR_NATIVE", switch)
    optics, x, b, *_ = arguments("masks", (8, 8))
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
        kernels.sweep(optics, x.requires_grad_(), b, AMPLITUDE)
    assert {t.data_ptr() for t in kept if t.numel() > 3} == {
        t.data_ptr() for t in (x, b, optics.masks)
    }


def test_opcheck():
    optics, x, b, valid, background = arguments("near field", (4, 6))
    floor = torch.tensor([0.1, 0.2])
    for t in (x, optics.masks, optics.filter, background, b, floor):
        t.requires_grad_()
    weighting = Weighting(0.5, 0.5, floor, low=-1.0)
    fields = Job(optics, x, b, weighting, valid, background, want=("x", "intensity")).fields()
    tensors = {name: fields.pop(name) for name in list(fields) if torch.is_tensor(fields[name])}
    flat = list(tensors.values()), fused.as_text(("sweep", tuple(tensors), fields)), False
    assert set(torch.library.opcheck(fused.operator, flat).values()) == {"SUCCESS"}


def test_vmap_equals_a_loop():
    optics, x, b, *_ = arguments("scan", (6, 8))

    def function(x, masks):
        return kernels.sweep(optics._replace(masks=masks), x, b, AMPLITUDE).x

    xs, masks = torch.stack([x, x.flip(1)], 1), torch.stack([optics.masks, 2 * optics.masks])
    expected = torch.stack([function(xs[:, k], masks[k]) for k in range(2)])
    assert_close(torch.vmap(function, (1, 0))(xs, masks), expected)


def test_sizes_that_do_not_fit_are_refused_before_memory_is_read():
    optics, x, b, valid, _ = arguments("scan", (8, 8))
    for wrong, message in [
        ({"b": b[:, :2]}, "rows has shape"),
        ({"b": b.repeat(1, 1, 2, 1)}, "must fit in the transform"),
        ({"x": x[:1]}, "x has shape"),
        ({"valid": valid[..., :4]}, "valid has shape"),
        ({"optics": optics._replace(columns=None)}, "both rows and columns"),
        ({"want": ["filter"]}, "want takes names"),
    ]:
        with pytest.raises(ValueError, match=message):
            kernels.sweep(**{"optics": optics, "x": x, "b": b, "weighting": None} | wrong)
    with pytest.raises((IndexError, RuntimeError), match=r"outside the image|out of bounds"):
        kernels.sweep(optics._replace(rows=optics.rows + 100), x, b, None)


@pytest.mark.parametrize("switch", ["1", "0"])
@pytest.mark.parametrize("shape", [(2, 96, 96), (3, 77, 75), (130, 131)])
def test_combinations_and_inner_products_against_autograd(shape, switch, monkeypatch):
    monkeypatch.setenv("TORCHPR_NATIVE", switch)
    each = (shape[0], *[1] * (len(shape) - 1))
    signals = [torch.randn(shape, dtype=torch.complex64) for _ in range(3)]
    factors = [torch.randn(each, dtype=torch.complex64), 1 + torch.rand(each), torch.tensor(0.7)]
    inputs = [t.requires_grad_() for t in (*signals, *factors, 1 + torch.rand(shape[1:]))]
    x, y, z, a, c, e, diagonal = inputs
    axes = tuple(range(1, x.ndim))
    got = kernels.combine((a, x), (e, y.conj()), (2.0, y), (c, z, diagonal), forget_last=True)
    expected = a * x + e * y.conj() + 2 * y + c * diagonal * z
    assert_close(got, expected)
    losses = kernels.energy(got, diagonal), (diagonal * expected.abs() ** 2).sum(axes, keepdim=True)
    assert_close(*losses, rtol=1e-5, atol=0)
    for order in (1, 2):
        slopes = [torch.autograd.grad(t.sum(), inputs, retain_graph=True) for t in losses]
        for ours, theirs in zip(*slopes, strict=True):
            assert (ours - theirs).norm() < 1e-4 * theirs.norm(), order
        first = [torch.autograd.grad(t.sum(), inputs, create_graph=True) for t in losses]
        losses = [sum((g.conj() * g).real.mean() / g.detach().norm() for g in f) for f in first]
    with torch.no_grad():
        assert_close(
            kernels.overlap(x, y), (x.conj() * y).sum(axes, keepdim=True), atol=1e-3, rtol=0
        )
        assert_close(kernels.dot(x, y), kernels.overlap(y, x).real, atol=1e-3, rtol=0)
