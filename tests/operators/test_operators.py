"""The contract, for every operator; then what is particular to masks and matrices."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from cases import OPERATORS, Plain, coded, explicit, gaussian, randn, seeded, signals
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchpr as pr
from torchpr.functional import abs2


@pytest.fixture(params=OPERATORS)
def make(request):
    return OPERATORS[request.param]


@pytest.fixture
def op(make):
    return make(torch.complex128)


def test_adjoint_is_the_conjugate_transpose(op):
    u = randn(*op.measurement_shape)
    assert_close(op.adjoint(u).flatten(), explicit(op).mH @ u.flatten())
    assert pr.dot_test(op) < 1e-12


def test_intensities_for_any_batch_axes(op):
    x = randn(2, 3, *op.signal_shape)
    expected = (x.reshape(2, 3, -1) @ explicit(op).T).abs() ** 2
    assert_close(op(x), expected.reshape(2, 3, *op.measurement_shape))
    assert_close(op(x[1, 2]), op(x)[1, 2])
    assert_close(op(x.real), op(x.real + 0j))


@pytest.mark.parametrize("dtype", [torch.complex128, torch.float64])
def test_gram_bounds_the_operator_and_inverts(op, dtype):
    d, ndim = op.signal_shape.numel(), len(op.signal_shape)
    metric = op.gram().prepare(dtype, ndim)
    x = randn(5, *op.signal_shape, dtype=dtype)
    energy = abs2(op.field(x + 0j)).flatten(1).sum(1)
    assert (metric.energy(x).flatten() >= energy * (1 - 1e-9)).all()
    normal = explicit(op).mH @ explicit(op)
    normal = normal if dtype.is_complex else normal.real
    product = metric.solve(normal.T.reshape(d, *op.signal_shape)).reshape(d, d)
    assert torch.linalg.eigvals(product).real.max() == pytest.approx(1, abs=0.3)
    assert torch.linalg.eigvals(product).real.max() <= 1 + 1e-6


def test_gradcheck(op):
    assert torch.autograd.gradcheck(op, signals(op, 1).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    "cast",
    [lambda m: m.double(), lambda m: m.to(torch.float64), lambda m: m.to(torch.complex128)],
)
@pytest.mark.filterwarnings("ignore:Complex modules")
def test_casts_keep_the_operator_whole(make, cast):
    op = make(torch.complex64)
    x = signals(op, dtype=torch.complex64)
    before = op(x)
    assert cast(op)(x).dtype == torch.float64
    assert_close(op(x).float(), before, rtol=1e-4, atol=1e-4 * float(before.mean()))
    assert_close(op.float()(x), before)


def test_copies_and_state_dicts_are_whole(op):
    x, other = signals(op), copy.deepcopy(op)
    assert_close(other(x), op(x))
    for tensor in other.state_dict().values():
        tensor.zero_()
    assert op(x).any()
    file = io.BytesIO()
    torch.save(op.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(other(x), op(x))


def test_meta_device(op):
    op = op.to("meta")
    b = op(torch.empty(2, *op.signal_shape, device="meta"))
    x = pr.AlternatingGradient(op, steps=2, start_steps=2)(b)
    assert (x.shape, x.device.type) == ((2, *op.signal_shape), "meta")


def test_wrong_signal_shape_is_named(op):
    with pytest.raises(ValueError, match="must end in"):
        op(torch.ones(*op.signal_shape, 99))
    assert str(tuple(op.signal_shape)) in repr(op)


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.integers(1, 3), st.booleans())
def test_coded_diffraction_is_numpys_fft(shape, count, centered):
    masks, x = randn(count, *shape, seed=2), randn(*shape)
    axes = tuple(range(-len(shape), 0))
    expected = np.fft.fftn((masks * x).numpy(), axes=axes, norm="ortho")
    op = pr.CodedDiffraction(masks, centered=centered)
    assert np.allclose(op.field(x), np.fft.fftshift(expected, axes) if centered else expected)
    assert pr.dot_test(op) < 1e-12


def test_octanary_masks_are_the_papers():
    masks = coded((200, 200), 2).masks()
    for size, chance in [(math.sqrt(0.5), 0.2), (math.sqrt(3), 0.05)]:
        for turn in (1, 1j, -1, -1j):
            share = ((masks - size * turn).abs() < 1e-12).double().mean()
            assert share == pytest.approx(chance, abs=0.005)


def test_phase_masks_and_gaussian_entries():
    masks = coded((100, 100), 2, kind="phase").masks()
    assert_close(masks.abs(), torch.ones_like(masks.real))
    assert masks.mean().abs() < 0.02
    assert abs2(gaussian(400, 100).matrix()).mean() == pytest.approx(1, abs=0.02)
    assert not gaussian(4, 2, real=True).matrix().is_complex()


def test_a_generator_leaves_the_global_stream_alone():
    before = torch.get_rng_state()
    pr.dot_test(coded(8, 2))
    gaussian(8, 2)
    assert torch.equal(torch.get_rng_state(), before)


def test_dot_test_catches_a_missing_conjugate():
    class Wrong(Plain):
        def adjoint(self, u):
            return u @ self.inner.matrix()

    assert pr.dot_test(Wrong(gaussian(40, 10))) > 0.1


def test_loading_other_masks_refreshes_the_solver():
    layer, other = pr.AlternatingGradient(gaussian(80, 10)), pr.DenseMatrix(9 * randn(80, 10))
    x = signals(other)
    layer(other(x))
    layer.op.load_state_dict(other.state_dict())
    assert pr.relative_error(layer(other(x)), x).max() < 1e-6


def test_the_callers_tensor_is_not_shared():
    masks = randn(2, 4)
    pr.CodedDiffraction(masks, learn=True).masks.values.data.zero_()
    assert masks.all()


@pytest.mark.parametrize("learn", [True, "phase", "amplitude"])
def test_learned_masks_keep_their_kind(learn):
    op = coded((4, 4), 3, learn=learn)
    before = op.masks().detach().clone()
    assert_close(before, coded((4, 4), 3).masks())
    (op(randn(4, 4)) * randn(3, 4, 4).real).sum().backward()
    torch.optim.SGD(op.parameters(), lr=0.01).step()
    after = op.masks().detach()
    assert torch.allclose(after.abs(), before.abs()) == (learn == "phase")
    assert torch.allclose(after.sgn(), before.sgn()) == (learn == "amplitude")
    assert not any(p.is_complex() for p in op.parameters())


@pytest.mark.parametrize("kind", ["masks", "matrix"])
def test_operators_that_differ_per_item(kind):
    if kind == "masks":
        parts = randn(3, 8, 4, 5, seed=2)
        op, singles = pr.CodedDiffraction(parts, ndim=2), map(pr.CodedDiffraction, parts)
    else:
        parts = randn(3, 60, 10, seed=2)
        op, singles = pr.DenseMatrix(parts), map(pr.DenseMatrix, parts)
    x = signals(op, 6).unflatten(0, (2, 3))
    together = pr.AlternatingGradient(op).solve(op(x), tol=1e-10)
    assert pr.dot_test(op) < 1e-12
    for i, single in enumerate(singles):
        alone = pr.AlternatingGradient(single).solve(single(x[:, i]), tol=1e-10)
        assert_close(together.x[:, i], alone.x)
        assert torch.equal(together.steps[:, i], alone.steps)
    with pytest.raises(ValueError, match="one item for each operator"):
        op(x[0, :2])


@pytest.mark.parametrize("parent", [pr.CodedDiffraction, pr.DenseMatrix])
def test_a_subclass_that_changes_the_map_does_not_inherit_the_gram(parent):
    class Amplified(parent):
        def field(self, x):
            return 10 * super().field(x)

        def adjoint(self, u):
            return 10 * super().adjoint(u)

    op = Amplified(randn(48, 6, seed=2))
    x = signals(op)
    assert pr.relative_error(pr.AlternatingGradient(op)(op(x)), x).max() < 1e-6


class Filtered(pr.Operator):
    """Random filters: AᴴA is diagonal in frequency. With `window` it is diagonal nowhere."""

    def __init__(self, size, window=1):
        super().__init__(size, (8, size))
        self.filters, self.window = randn(8, size, seed=4), window

    def field(self, x):
        return torch.fft.ifft(self.filters * torch.fft.fft(self.window * x)[..., None, :])

    def adjoint(self, u):
        return self.window * torch.fft.ifft((self.filters.conj() * torch.fft.fft(u)).sum(-2))


@pytest.mark.parametrize(
    ("op", "found"),
    [
        (Plain(coded(64, 8)), pr.DiagonalGram),
        (Filtered(64), pr.FourierGram),
        (Filtered(64, torch.linspace(1, 9, 64)), pr.DenseGram),
        (Filtered(2100, torch.linspace(1, 1.5, 2100)), pr.DiagonalGram),
    ],
)
def test_an_undeclared_gram_is_found(op, found):
    x = signals(op, 1)
    assert isinstance(op.gram(), found)
    assert pr.relative_error(pr.AlternatingGradient(op).solve(op(x)).x, x) < 1e-5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pr.GaussianMatrix(4 * 1024**2, 1024**2), r"GiB.*CodedDiffraction"),
        (lambda: pr.CodedDiffraction.random((10**6, 10**6)), "GiB"),
        (lambda: pr.CodedDiffraction.random(8, 0), "at least 1"),
        (lambda: pr.CodedDiffraction.random(8, kind="binary"), "'octanary', 'phase'"),
        (lambda: pr.CodedDiffraction(torch.ones(8)), r"mask\[None\]"),
        (lambda: pr.CodedDiffraction(torch.full((2, 8), math.nan)), "NaN"),
        (lambda: pr.DenseMatrix(torch.ones(8)), r"\(N, d\)"),
        (lambda: pr.DenseMatrix(torch.ones(8, 2), learn="all"), "learn must be"),
    ],
)
def test_bad_operators_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_version_1_state_dicts_load_and_newer_ones_are_refused():
    layer = pr.AlternatingGradient(
        pr.CodedDiffraction.random(2, 1, generator=seeded()), 1, learn=True
    )
    stored = {name: torch.zeros(1) for name in ("length", "coupling", "weighting")}
    layer.load_state_dict(stored | {"op.masks.values": torch.tensor([[[1.0, 2], [3, 4]]])})
    assert layer.op.masks().tolist() == [[1 + 2j, 3 + 4j]]
    for name in ("", "op"):
        state = layer.state_dict()
        state._metadata[name]["version"] = 2
        with pytest.raises(ValueError, match="newer torchpr"):
            layer.load_state_dict(state)


def test_masks_survive_channels_last_and_flat_parameter_vectors():
    layer = pr.AlternatingGradient(coded((4, 5), 8, learn=True), 5, learn=True)
    b = layer.op(signals(layer.op)).detach()
    before, utils = layer(b), torch.nn.utils
    utils.vector_to_parameters(utils.parameters_to_vector(layer.parameters()), layer.parameters())
    assert_close(layer(b), before)
    assert_close(layer.to(memory_format=torch.channels_last)(b), before)


def test_an_operator_that_owns_no_tensor():
    matrix = randn(60, 8, seed=2)

    class Borrowing(pr.Operator):
        def field(self, x):
            return x @ matrix.T

        def adjoint(self, u):
            return u @ matrix.conj()

    op, x = Borrowing(8, 60), randn(8)
    assert pr.dot_test(op) < 1e-12
    assert pr.relative_error(pr.AlternatingGradient(op)(op(x)), x) < 1e-6
    op.gram = lambda: matrix.mH @ matrix
    with pytest.raises(TypeError, match="A itself"):
        pr.AlternatingGradient(op)(op(x))
