"""Transport of intensity, as a function and as a start, and holography in a medium or a cone."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from optics_cases import axis, gaussian_beam
from torch.testing import assert_close

import torchpr as pr

DOUBLE = torch.float64
CLOSE = {"wavelength": 500e-9, "pixel": 1e-6, "distance": [-2e-6, 0.0, 2e-6]}


def bump(shape=(52, 60), row=0.0, column=0.0, width=6.0):
    y, x = axis(shape[0], 1.0) - row, axis(shape[1], 1.0) - column
    return torch.exp(-(y[:, None] ** 2 + x**2) / (2 * width**2))


def hills():
    phase = 6 * bump(row=-2, column=5, width=4.5) - 3 * bump(row=3, column=-8, width=4)
    return phase - phase.mean()


def frames(x, **options):
    return pr.Propagation(x.shape[-2:], **CLOSE | options, dtype=DOUBLE)(x)


@pytest.mark.parametrize("boundary", ["mirror", "periodic"])
@pytest.mark.parametrize(
    "options", [{}, {"pixel": (1e-6, 1.5e-6)}, {"medium_index": 1.33, "distance": [2e-6, -2e-6]}]
)
def test_a_phase_of_several_radians_comes_out_unwrapped(boundary, options):
    x = (1 - 0.7 * bump(row=5, column=-2, width=4)) * torch.exp(1j * hills())
    found = pr.transport_of_intensity(frames(x, **options), **CLOSE | options, boundary=boundary)
    assert_close(found, hills(), atol=0.02, rtol=0)


def test_a_mirror_needs_no_match_between_opposite_edges():
    ramp = 3 * torch.cos(math.pi * (torch.arange(48.0) + 0.5) / 48).expand(8, 48).double()
    b = frames(torch.exp(1j * torch.cat([ramp, ramp.flip(1)], 1)))[..., :48]
    assert_close(pr.transport_of_intensity(b, **CLOSE), ramp, atol=0.01, rtol=0)


@given(st.lists(st.floats(-15, 15), min_size=3, max_size=3))
def test_neither_exposures_nor_other_items_matter(decades):
    b = frames(torch.exp(1j * hills()))
    exposed = 10 ** torch.tensor(decades, dtype=DOUBLE)[:, None, None] * b
    found = pr.transport_of_intensity(torch.stack([exposed, 0 * b]), **CLOSE, boundary="periodic")
    assert_close(found[0], hills(), atol=0.02, rtol=0)
    assert not found[1].any()
    assert pr.transport_of_intensity(b[None][:0], **CLOSE).shape == (0, *b.shape[1:])


def test_a_blank_frame_is_named():
    b, kept = frames(torch.exp(1j * hills())), torch.tensor([True, True, False])[:, None, None]
    with pytest.raises(ValueError, match="Frame 2 has no light"):
        pr.transport_of_intensity(torch.stack([b, b * kept]), **CLOSE)
    with pytest.raises(ValueError, match="Frame 2 has no light"):
        pr.transport_of_intensity(b, **CLOSE, valid=kept)


def test_a_bad_pixel_is_named_or_left_out():
    b = frames(torch.exp(1j * hills())).float()
    b[0, 3, 4] = math.nan
    with pytest.raises(ValueError, match="NaN"):
        pr.transport_of_intensity(b, **CLOSE)
    found = pr.transport_of_intensity(b.requires_grad_(), **CLOSE, valid=b.isfinite())
    assert_close(found, hills().float(), atol=0.03, rtol=0)
    assert torch.autograd.grad(found.square().sum(), b)[0].isfinite().all()


def test_largest_halves_its_own_period_and_keeps_short_ones():
    long, short = (0.2 * torch.cos(2 * math.pi * axis(48, n / 48)).expand(4, 48) for n in (1, 6))
    b = frames(torch.exp(1j * (long + short)))
    found = pr.transport_of_intensity(b, **CLOSE, boundary="periodic", largest=48e-6)
    assert_close(found, long / 2 + short, atol=2e-3, rtol=0)


def test_gradients_reach_the_frames_and_the_geometry():
    def phase(b, microns):
        return pr.transport_of_intensity(b, **CLOSE | {"distance": 1e-6 * microns}, steps=3)

    b, microns = 1 + torch.rand(3, 4, 5, dtype=DOUBLE), torch.tensor([0, 1, 3], dtype=DOUBLE)
    inputs = b.requires_grad_(), microns.requires_grad_()
    assert torch.autograd.gradcheck(phase, inputs, fast_mode=True)
    assert pr.transport_of_intensity(b.to("meta"), **CLOSE).is_meta


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distance": [0.0, 1e-6]}, r"must end in \(2, rows, columns\)"),
        ({"distance": [1e-6] * 3}, "two different distances"),
        ({"wavelength": 500}, "in metres"),
        ({"boundary": "zero"}, "'mirror', 'periodic'"),
    ],
)
def test_a_wrong_value_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        pr.transport_of_intensity(torch.ones(3, 4, 4), **CLOSE | options)


@pytest.mark.parametrize("margin", [0, 3])
def test_the_start_recovers_a_smooth_phase_that_a_flat_one_does_not(margin):
    x = torch.exp(1j * hills())
    op = pr.Propagation((52 - 2 * margin, 60 - 2 * margin), **CLOSE, margin=margin, dtype=DOUBLE)
    found, flat = (pr.AlternatingGradient(op, start=start)(op(x)) for start in ("auto", "flat"))
    seen = slice(margin, -margin or None)
    errors = [pr.relative_error(t[seen, seen], x[seen, seen], dim=(0, 1)) for t in (found, flat)]
    assert errors[0] < 0.03
    assert errors[1] > 0.4


@pytest.mark.parametrize("distance", [[-2e-6, 2e-6], [2e-5, 9e-5, 2e-4], [1e-5, 1e-5]])
def test_noise_and_fine_detail_start_from_plain_back_propagation(distance):
    op = pr.Propagation((52, 60), **CLOSE | {"distance": distance}, dtype=DOUBLE)
    fine = op(1 + 0.3 * torch.randn(52, 60, dtype=torch.complex128))
    b = torch.stack([fine, torch.poisson(torch.full_like(fine, 100))])
    assert_close(op.guess(b), op.adjoint(b.sqrt() + 0j))


def test_light_that_crosses_the_edges_keeps_the_plain_start():
    op = pr.Propagation((30, 30), **CLOSE, margin=5, dtype=DOUBLE)
    waves = torch.sin(2 * math.pi * axis(40, 1 / 20))
    start = op.guess(op(torch.exp(1j * (waves[:, None] + waves))))
    assert start.angle().abs().max() < 0.1


def test_a_medium_shortens_the_wavelength():
    x = torch.exp(1j * hills())
    assert_close(frames(x, medium_index=1.25), frames(x, wavelength=400e-9))


@pytest.mark.parametrize(
    ("distance", "source"), [([3e-3], [1e-3]), ([3e-3, 2.6e-3, 2.1e-3], [1e-3, 1.4e-3, 1.9e-3])]
)
def test_a_cone_beam_through_a_gaussian_aperture_is_a_curved_gaussian_beam(distance, source):
    waist, wavelength, pixel = 12e-6, 500e-9, 8e-6
    geometry = {"distance": distance, "source_distance": source, "method": "fresnel"}
    op = pr.Propagation((65, 71), wavelength=wavelength, pixel=pixel, **geometry, dtype=DOUBLE)
    assert op.signal_pixel().tolist() == pytest.approx([2e-6, 2e-6])
    y, x = ((torch.arange(n, dtype=DOUBLE) - (n - 1) / 2) * 2e-6 for n in op.signal_shape)
    b = op(gaussian_beam(y - 6e-6, x, waist, wavelength, 0))
    for frame, z, r in zip(b, distance, source, strict=True):
        scale = 1 + z / r  # the ray matrix gives the width; the centre follows its ray
        width = math.hypot(scale * waist, wavelength * z / (math.pi * waist))
        squares = (axis(65, pixel)[:, None] - scale * 6e-6) ** 2 + axis(71, pixel) ** 2
        expected = (scale * waist / width) ** 2 * torch.exp(-2 * squares / width**2)
        assert_close(frame, expected, atol=1e-5, rtol=0)


def test_a_released_state_dict_loads():
    values = {"wavelength": 4e-7, "pixel": 2e-6, "distance": [1e-6, 2e-6, 3e-6]}
    op = pr.Propagation((4, 4), **CLOSE)
    op.load_state_dict({f"{name}.values": torch.tensor(value) for name, value in values.items()})
    x = torch.randn(4, 4)
    assert_close(op(x), pr.Propagation((4, 4), **values)(x))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([1e-3, 2e-3], "3 values and source_distance 2"),
        (1e-6, "behind the source"),
        (0, "positive"),
    ],
)
def test_a_wrong_source_is_named(source, message):
    with pytest.raises(ValueError, match=message):
        pr.Propagation((4, 4), **CLOSE, source_distance=source)
