"""Multislice and the instruments with depths, against the formula written out."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from thick_cases import (
    PIXEL,
    WAVELENGTH,
    free_space,
    microscope,
    probe,
    ptychography,
    sample,
    seeded,
)
from torch.fft import fft2, ifft2

import torchpr as pr
from torchpr import parts
from torchpr.parts import slices
from torchpr.parts.nonlinear import linearized

OPTICS = {"wavelength": WAVELENGTH, "pixel": PIXEL}


def through(wave, x, depths, index=1.0):
    for k, t in enumerate(x):
        if k:
            wave = ifft2(free_space(t.shape, depths[k] - depths[k - 1], index) * fft2(wave))
        wave = wave * t
    return wave


def close(a, b, tol=2e-5):
    return a.shape == b.shape and (a - b).norm() <= tol * b.norm()


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    gaps=st.lists(st.sampled_from([1e-6, 2.5e-6]), max_size=3),
    shape=st.sampled_from([(8, 8), (6, 10), (17, 8)]),
    index=st.sampled_from([1.0, 1.33]),
)
def test_the_part_is_the_formula(gaps, shape, index):
    depths = torch.tensor([-1e-6, *gaps], dtype=torch.float64).cumsum(0).tolist()
    waves, x = sample((4, *shape), 1, 2.0), sample((2, len(depths), *shape))
    part = parts.Multislice(depths, medium_index=index, light=parts.Multiply(waves), **OPTICS)
    op = pr.Chain(x.shape[1:], part)
    wanted = torch.stack([through(waves, each, depths, index) for each in x])
    assert op.linear == (not gaps) and close(op.field(x), wanted)


def test_a_tilted_propagator_equals_a_tilted_wave():
    depths, x = [0, 3e-6, 5e-6], sample((3, 32, 32), phase=0.1)
    steps = torch.tensor([[2.0, -1.0], [0.0, 3.0]])
    places = torch.stack(torch.meshgrid(*[torch.arange(32) / 32] * 2, indexing="ij"), -1)
    waves = torch.exp(2j * math.pi * (places @ steps.T)).movedim(-1, 0)
    tilts = steps * WAVELENGTH / (32 * PIXEL)
    op = pr.Chain(x.shape, parts.Multislice(depths, tilts=tilts, medium_index=1.2, **OPTICS))
    assert close(op(x), through(waves, x, depths, 1.2).abs() ** 2, 3e-3)  # the grid's edge wraps


@pytest.mark.parametrize("centered", [False, True])
def test_ptychography_with_modes_is_the_formula(centered):
    depths, beam, corners = [0, 2e-6, 7e-6], probe(modes=2), [(0, 3), (5, 1), (2, 2)]
    places = torch.tensor(corners) * PIXEL
    op = ptychography(depths, beam=beam, positions=places, medium_index=1.4, centered=centered)
    x = sample(op.signal_shape)
    exits = [through(beam, x[:, r : r + 16, c : c + 16], depths, 1.4) for r, c in corners]
    wanted = (fft2(torch.stack(exits), norm="ortho").abs() ** 2).sum(1)
    assert close(op(x), torch.fft.fftshift(wanted, (1, 2)) if centered else wanted)


@pytest.mark.parametrize("regime", ["far", "near"])
def test_one_slice_of_a_scan_is_the_thin_sample(regime):
    thin, one = (ptychography(depths, regime=regime) for depths in (None, [3e-6]))
    b = thin(x := sample(thin.signal_shape))
    assert one.linear and close(one(x[None]), b)
    for method in (pr.AlternatingGradient, pr.MinibatchPIE):
        assert close(method(one, 4)(b)[0], method(thin, 4)(b), 1e-4)


def test_one_slice_of_a_microscope_is_the_thin_sample_out_of_focus():
    thin, one = microscope(None, defocus=-3e-6), microscope([3e-6])
    b = thin(x := sample(thin.signal_shape))
    assert close(one(x[None]), b)
    for method in (pr.AlternatingGradient, pr.MinibatchPIE):
        assert close(method(one, 4)(b)[0], method(thin, 4)(b), 1e-3)


@pytest.mark.parametrize("options", [{}, {"pitch": 12e-3, "size": 15}, {"margin": 2}])
@pytest.mark.parametrize("depths", [[-5e-6, 0], [0, 4e-6]])
def test_an_empty_slice_changes_nothing_in_a_microscope(depths, options):
    options = options | {"gains": 1 + torch.rand(25, generator=seeded())}
    thin, thick = microscope(None, **options), microscope(depths, medium_index=1.33, **options)
    x = torch.ones(thick.signal_shape, dtype=torch.complex64)
    x[depths.index(0)] = sample(thin.signal_shape)
    assert close(thick(x), thin(x[depths.index(0)]), 1e-4)


def test_a_deep_slice_is_seen_shifted_towards_the_led():
    """Light from an LED at +x travels towards −x, so at the focus before a slice it is at +x."""
    leds, optics = [[0, 0.0], [0, 0.016]], dict(height=0.08, na=0.4, medium_index=1.33, **OPTICS)
    op = pr.FourierPtychography((32, 32), leds, depths=[0, 20e-6], upsampling=2, **optics)
    r = (torch.arange(64) - 32) / 2
    x = torch.stack([torch.ones(64, 64), 1 - 0.3 * (-(r[:, None] ** 2 + r**2) / 40).exp()])
    shadows = (1 - op(x)).sum(1)
    tangent = math.tan(math.asin(math.sin(math.atan(0.2)) / 1.33))
    assert shadows.argmax(1).tolist() == [16, round(16 + 20e-6 * tangent / PIXEL)]


CASES = {
    "scan": lambda: ptychography(side=3, beam=probe(modes=2)),
    "near field": lambda: ptychography(side=3, regime="near"),
    "microscope": lambda: microscope(side=3, margin=2),
}


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_way_back_is_autograds(name, grouped, monkeypatch):
    op = CASES[name]()
    x = sample((2, *op.signal_shape))
    u = torch.randn(2, *op.field_shape, dtype=torch.complex64, generator=seeded())
    exact = x.cdouble().requires_grad_()
    field = CASES[name]().double().field(exact)  # which does not run on the kernel
    (wanted,) = torch.autograd.grad(field, exact, u.cdouble())
    if grouped:
        monkeypatch.setattr(slices, "_KEPT", 7000)
    found, back = linearized(op.freeze().maps, x)
    assert close(found, field.detach(), 1e-4) and close(back(u), wanted, 1e-4)
    assert close(torch.autograd.grad(op.field(x.requires_grad_()), x, u)[0], wanted, 1e-4)


def test_a_graph_keeps_the_waves_of_no_more_than_one_group(monkeypatch):
    op, kept = ptychography(torch.arange(12) * 2e-6), []
    x = sample(op.signal_shape).requires_grad_()
    monkeypatch.setattr(slices, "_KEPT", 2**14)

    def note(t):
        kept.append(0 if t.data_ptr() == x.data_ptr() else t.numel())
        return t

    with torch.autograd.graph.saved_tensors_hooks(note, lambda t: t):
        op.field(x)
    assert sum(kept) < 2 * op.field_shape.numel()


@pytest.mark.parametrize("make", [ptychography, microscope])
@pytest.mark.parametrize("learn", ["depths", "spacing"])
def test_slopes_by_the_depths_are_finite_differences(make, learn):
    op = make([0, 3e-6, 6e-6], side=3, learn=learn).double()
    x = sample(op.signal_shape, dtype=torch.complex128)
    weights, (p,) = torch.rand(op.measurement_shape, generator=seeded()), op.parameters()
    (slope,) = torch.autograd.grad((weights * op(x)).sum(), p)
    with torch.no_grad():
        for k in range(p.numel()):
            sums = []
            for change in (1e-11, -2e-11):
                p.view(-1)[k] += change
                sums.append((weights * op(x)).sum().item())
            assert (sums[0] - sums[1]) / 2e-11 == pytest.approx(slope.view(-1)[k].item(), rel=1e-3)


def test_a_chain_of_slices_takes_a_detector_and_gives_some_frames():
    tilts, depths = 0.1 * torch.randn(6, 2, generator=seeded()), [0, 4e-6]
    light = parts.Probe(probe(8), 8 * torch.rand(6, 2, generator=seeded()))
    part = parts.Multislice(depths, light=light, tilts=tilts, **OPTICS)
    x, few = sample((2, 16, 16)), torch.tensor([4, 1])
    plain = pr.Chain(x.shape, part, parts.Fourier())
    for op in (
        pr.Chain(x.shape, part, parts.Fourier(), detector=parts.Bin(2)),
        pr.Chain(x.shape, plain, detector=parts.Bin(2)),
    ):
        assert close(op(x), 4 * torch.nn.functional.avg_pool2d(plain(x), 2))
        assert not op.linear and close(op.subset(few)(x), op(x)[few])
    assert "slices (6, 8, 8)" in plain.explain()


@pytest.mark.parametrize("make", [ptychography, microscope])
@pytest.mark.parametrize(
    "options, message",
    [
        ({"depths": [0, 8e-6, 4e-6]}, "slice 1 is at 8e-06 m and slice 2 at 4e-06 m"),
        ({"depths": [0, 4e-6, 4e-6]}, "give each depth once"),
        ({"depths": [0, 4, 8]}, "in metres"),
        ({"depths": [0, 4e-3, 8e-3]}, "in metres"),
        ({"depths": [0, math.nan]}, "NaN or infinity in depths"),
        ({"depths": []}, "depths must be of shape"),
        ({"depths": 4e-6}, "depths must be of shape"),
        ({"depths": None, "medium_index": 1.33}, "needs depths"),
        ({"depths": None, "learn": "spacing"}, "give their depths"),
        ({"depths": [0.0], "learn": "spacing"}, "two depths or more"),
        ({"medium_index": 0}, "medium_index must be positive"),
        ({"depth_regularization": -1}, "0 or more"),
        ({"gains": torch.ones(2, 9)}, "item to item"),
    ],
)
def test_bad_depths_are_refused(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(side=3, **options)


def test_slices_within_a_depth_of_focus_get_a_warning():
    with pytest.warns(UserWarning, match="cannot tell these slices apart"):
        microscope([0, 4e-9, 8e-9])


def test_nanometres_written_as_micrometres_get_a_warning():
    with pytest.warns(UserWarning, match="Check their unit"):
        pr.Chain((2, 128, 128), pr.parts.Multislice([0, 3.5e-6], wavelength=4e-12, pixel=3e-11))


def test_a_volume_beyond_the_memory_is_refused():
    with pytest.raises(ValueError, match=r"volume of 100000 slices .* fewer depths"):
        ptychography(torch.arange(10**5) * 1e-9, side=2, step=2000)


def test_a_signal_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"Multislice: It takes a signal of \(2, rows, columns\)"):
        pr.Chain((8, 8), parts.Multislice([0, 4e-6], **OPTICS))
