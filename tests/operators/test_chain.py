"""Chains of any parts against their explicit matrices, and instruments that differ per item."""

import pytest
import torch
from cases import Plain, error, explicit, randn, signals
from chain_cases import LIGHT, diffusers, phases, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from optics_cases import (
    far_field,
    fourier_ptychography,
    near_field,
    point_spread,
    propagation,
    scan,
    speckle,
)
from torch.testing import assert_close

import torchpr as pr
from torchpr import parts
from torchpr.kernels.library import library

# Each makes a part for a field of shape s, whose frames have two axes.
PARTS = {
    "mask": lambda s: parts.Multiply(randn(*s[-2:], seed=2)),
    "masks": lambda s: parts.Multiply(randn(*(s if len(s) > 2 else (3, *s)), seed=3)),
    "gains": lambda s: parts.Multiply(uniform(2, *[1] * len(s))),
    "fourier": lambda s: parts.Fourier(),
    "centered": lambda s: parts.Fourier(centered=True),
    "inverse": lambda s: parts.Fourier(inverse=True),
    "rows": lambda s: parts.Fourier(1),
    "free": lambda s: parts.Propagate(3e-5, **LIGHT),
    "planes": lambda s: parts.Propagate(1e-4 * uniform(*s[-3:-2] or (2,)), **LIGHT),
    "pupil": lambda s: parts.Pupil(na=0.11, **LIGHT),
    "shift": lambda s: parts.Shift([0.4, -1.2]),
    "pad": lambda s: parts.Pad((s[-2] + 1, s[-1] + 2)),
    "pad after": lambda s: parts.Pad((s[-2] + 2, s[-1] + 1), centered=False),
    "crop": lambda s: parts.Crop((max(s[-2] - 1, 2), max(s[-1] - 2, 2))),
    "windows": lambda s: parts.Windows([[0, 0], [s[-2] - 2, s[-1] - 2]], (2, 2)),
    "probe": lambda s: parts.Probe(speckle((2, 2)), [[0.2, 0.3], [s[-2] - 2.4, 0.1]]),
    "matrix": lambda s: parts.Matrix(randn(4, s[-2], seed=4), axis=-2),
    "function": lambda s: parts.Function(lambda x: x + 2j * x.roll(1, -1)),
}
chains = st.lists(st.sampled_from(list(PARTS)), max_size=4)
endings = st.sampled_from([[], ["fourier"], ["centered"], ["free"], ["planes", "crop"], ["pupil"]])


def assembled(names, **options):
    chosen = []
    for name in names:
        chosen.append(PARTS[name](tuple(pr.Chain((4, 5), *chosen).measurement_shape)))
    return pr.Chain((4, 5), *chosen, **options).double()


@settings(max_examples=120)
@given(chains)
def test_the_adjoint_and_the_gram_matrix_of_any_chain(names):
    op = assembled(names)
    matrix, u = explicit(op), randn(*op.measurement_shape)
    assert_close(op.adjoint(u).flatten(), matrix.mH @ u.flatten())
    metric, normal = op.gram().prepare(u.dtype, 2), matrix.mH @ matrix
    x = randn(6, 4, 5)
    energy = (x.flatten(1) @ matrix.T).abs().square().sum(1)
    if "and exact" in op.explain():
        assert_close(metric.energy(x).flatten(), energy)
    product = metric.solve(normal.T.reshape(20, 4, 5)).reshape(20, 20)
    assert torch.linalg.eigvals(product).real.max() <= 1 + 1e-6
    assert (metric.energy(x).flatten() >= energy * (1 - 1e-9)).all()


@settings(max_examples=60)
@given(chains)
def test_a_chain_has_the_intensities_of_its_parts_one_after_another(names):
    op, u = assembled(names), randn(4, 5)
    whole = op(u)
    for part in op.parts:
        leading = u.shape[:-2]
        if leading and isinstance(part, parts.Fourier):
            part = parts.Fourier(part.ndim or 2, inverse=part.inverse, centered=part.centered)
        u = part(u)
    assert_close(whole, u.abs() ** 2)


@settings(max_examples=150)
@given(chains, endings, st.booleans())
def test_the_kernel_gives_what_field_and_adjoint_give(names, ending, modes):
    op = assembled(names + ending)
    modes = modes and len(op.measurement_shape) > 2
    op = assembled(names + ending, modes=modes, structured=True).float()
    x = randn(2, 4, 5).cfloat()
    problem, _ = pr.AlternatingGradient(op, check=False).prepare(op(x), x)
    u, w = op.field(x), uniform(*problem.b.shape).float()
    close = {"atol": 1e-4 * float(u.abs().max() ** 2 + 1), "rtol": 1e-3}
    assert_close(problem.predict(x).flatten(), op(x).flatten(), **close)
    assert_close(problem.weighted(x, w), op.adjoint(w * u), **close)
    assert_close(problem.field(x), u, **close)
    assert_close(problem.adjoint(u), op.adjoint(u), **close)


def test_a_chain_says_which_path_it_takes_and_why():
    masks, lens = parts.Multiply(phases(3, 8, 8).cfloat()), parts.Fourier()
    twice = pr.Chain((8, 8), masks, masks, lens)
    assert "diagonal in space, and exact" in twice.explain()
    if library().code:
        assert "Path:     C kernel [multiply, FFT]\n" in twice.explain()
        passes = "C kernel [FFT, multiply, inverse FFT] → C kernel [multiply, FFT, multiply, inv"
        assert passes in diffusers(torch.complex64).explain()
        assert "C kernel [FFT] → PyTorch [multiply]" in pr.Chain((8, 8), lens, masks).explain()
    assert "upper bound" in diffusers(torch.complex64).explain()
    assert "does not end in a Fourier transform" in pr.Chain((8, 8), lens, masks).explain()
    assert "single precision" in twice.double().explain()
    assert "prime factor" in pr.Chain((17, 8), lens).explain()
    assert "diagonal in frequency" in fourier_ptychography(torch.complex64).explain()


def test_parts_of_plain_numbers_follow_the_tensors_of_the_others():
    op = pr.Chain((8, 8), parts.Propagate(1e-4, **LIGHT), parts.Multiply(phases(8, 8)))
    assert op[0].distance().item() == 1e-4 and op(torch.ones(8, 8)).dtype == torch.float64
    op = pr.Chain(
        (8, 8), parts.Propagate(1e-4, **LIGHT), parts.Multiply(torch.ones(8, device="meta"))
    )
    assert op[0].distance().is_meta


def test_the_shipped_instruments_are_chains_of_the_public_parts():
    for op in (propagation, far_field, fourier_ptychography, point_spread):
        assert all(type(part).__name__ in parts.__all__ for part in op(torch.complex64).build())
    op = near_field(torch.complex128)
    assert_close(op.gram_of(op.build()).diagonal, op.gram().diagonal)
    free = parts.Propagate(7e-4, wavelength=1e-10, pixel=1e-7, method="fresnel")
    own = pr.Chain(op.signal_shape, parts.Probe(speckle((8, 7)), scan(4, 1)), free)
    assert_close(own.field(x := signals(op)), op.field(x))


def own_scan(dtype, probe, positions, distance):
    per_item = probe.ndim == 3
    return pr.Chain(
        (11, 11),
        parts.Probe(probe, positions, per_item=per_item),
        parts.Pupil(probe, per_item=per_item),
        parts.Shift(positions / 5, per_item=per_item),
        parts.Propagate(distance, **LIGHT, per_item=per_item),
    )


def with_probe(make):
    def build(dtype, probe=None, positions=None, **options):
        op = make(dtype)
        probe = op.probe() if probe is None else probe
        geometry = {name: getattr(op, name)() for name in ("wavelength", "distance", "pixel")}
        options |= {"regime": op.regime, "shape": (13, 13), "per_item": probe.shape[0] == 3}
        positions = op.positions() if positions is None else positions
        modes = 2 if probe.shape[-3:-2] == (2,) else None
        return pr.Ptychography(probe, positions, **geometry | options, modes=modes)

    return build


def leds(dtype, leds):
    geometry = {"height": 0.1, "wavelength": 500e-9, "pixel": 2e-6, "na": 0.1, "upsampling": 3}
    return pr.FourierPtychography((8, 8), leds, **geometry, dtype=dtype)


POSITIONS = scan(4, 1) + uniform(3, 16, 2)
PER_ITEM = {
    "distances": (propagation, {"distance": 2e-4 * uniform(3, 5)}),
    "one distance": (propagation, {"distance": 2e-4 * uniform(3, 1)}),
    "probes": (with_probe(far_field), {"probe": speckle((3, 8, 8))}),
    "probes with modes": (with_probe(near_field), {"probe": speckle((3, 2, 8, 8))}),
    "positions": (with_probe(near_field), {"positions": POSITIONS * 1e-7}),
    "near distances": (with_probe(near_field), {"distance": 7e-4 + 1e-4 * uniform(3)}),
    "far distances": (with_probe(far_field), {"distance": 0.8 + 0.1 * uniform(3)}),
    "gains": (with_probe(far_field), {"gains": 1 + uniform(3, 16)}),
    "pupils": (fourier_ptychography, {"pupil": phases(3, 8, 8) ** 0.1}),
    "defocus": (fourier_ptychography, {"defocus": 3e-5 * uniform(3)}),
    "leds": (leds, {"leds": 1e-2 * (uniform(3, 20, 2) - 0.5)}),
    "planes": (point_spread, {"defocus": 1e-6 * uniform(3, 4)}),
    "chain": (
        own_scan,
        {"probe": speckle((3, 6, 6)), "positions": POSITIONS, "distance": 1e-4 * uniform(3)},
    ),
}


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
@pytest.mark.parametrize("name", PER_ITEM)
def test_each_item_gets_what_its_own_instrument_would_give(name, dtype):
    make, values = PER_ITEM[name]
    op = make(dtype, **values).to(dtype.to_real())
    x, layer = 1 + 0.2 * randn(2, 3, *op.signal_shape).to(dtype), pr.AlternatingGradient(None, 4)
    layer.check, close = False, {} if dtype == torch.complex128 else {"atol": 2e-3, "rtol": 2e-3}
    b = op(x)
    assert op.batch_shape == (3,) and pr.dot_test(op) < 1e-5
    found = layer(b, op=op)
    for k in range(3):
        own = make(dtype, **{key: t[k] for key, t in values.items()}).to(dtype.to_real())
        assert_close(b[:, k], own(x[:, k]), **close)
        assert_close(found[:, k], layer(b[:, k], op=own), **close)


def test_items_keep_their_own_distances_as_others_leave_the_batch():
    op = propagation(torch.complex64, distance=2e-4 * uniform(3, 6))
    x = signals(op, dtype=torch.complex64)
    x[0] = 0  # leaves at once
    result = pr.AlternatingGradient(op).solve(op(x))
    assert result.steps[0] == 0 and error(op, result.x, x).max() < 1e-4


def test_a_batch_of_probes_does_not_pass_silently_for_modes():
    geometry = {"wavelength": 1e-10, "distance": 0.8, "pixel": 1e-4}
    op = pr.Ptychography(speckle((3, 8, 8)), scan(4, 1) * 1e-7, **geometry)
    with pytest.warns(UserWarning, match="per_item=True"):
        b = op(signals(op, 3))
    with pytest.warns(UserWarning, match="per_item=True"):
        pr.AlternatingGradient(op, 1)(b)
    with pytest.raises(ValueError, match="per_item=True"):
        pr.Ptychography(speckle((3, 8, 8)), POSITIONS * 1e-7, **geometry)


def test_values_for_different_numbers_of_items_are_refused():
    with pytest.raises(ValueError, match="defocus has 2, pupil has 3"):
        fourier_ptychography(torch.complex64, pupil=torch.ones(3, 8, 8), defocus=[0, 1e-6])
    with pytest.raises(ValueError, match=r"Part 1.*same items"):
        pr.Chain(4, *(parts.Multiply(torch.ones(n, 4), per_item=True) for n in (2, 3)))


def test_an_operator_of_the_users_can_be_a_part():
    inner = propagation(torch.complex128)
    op = pr.Chain((6, 7), parts.Pad((8, 9)), Plain(inner))
    x = randn(6, 7)
    assert_close(op(x), inner(torch.nn.functional.pad(x, (1, 1, 1, 1))))
    assert pr.dot_test(op) < 1e-12


@pytest.mark.skipif(torch.__version__ < "2.10", reason="its compiler cannot trace the layer")
def test_a_fresh_chain_for_each_batch_is_traced_once():
    def fresh():
        return pr.Chain(
            (8, 8),
            parts.Propagate(1e-4 * torch.rand(3), **LIGHT, per_item=True),
            parts.Multiply(torch.randn(3, 12, 8, 8, dtype=torch.complex64), per_item=True),
            parts.Fourier(),
            detector=parts.Bin(2),
        )

    graphs, layer = [], pr.AlternatingGradient(None, 1)
    torch.compiler.reset()
    traced = torch.compile(layer, backend=lambda g, _: graphs.append(g) or g, fullgraph=True)
    for op in (fresh(), fresh()):
        b = op(signals(op, dtype=torch.complex64))
        assert_close(traced(b, op=op), layer(b, op=op), atol=1e-4, rtol=1e-4)
    assert len(graphs) == 1
