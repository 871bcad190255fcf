"""Phase-only holograms, and phase objects."""

import warnings

import pytest
import torch
from cases import coded, error
from chain_cases import uniform
from torch.testing import assert_close

import torchpr as pr
from torchpr import parts

SHAPE = (48, 48)
VALID = torch.nn.functional.pad(torch.ones(32, 32), [8] * 4) > 0
TARGET = VALID * uniform(8, 8).float().repeat_interleave(6, 0).repeat_interleave(6, 1)
INSTRUMENTS = {
    "far": lambda: pr.Chain(SHAPE, parts.Fourier(centered=True)),
    "near": lambda: pr.Chain(SHAPE, parts.Propagate(6e-3, wavelength=532e-9, pixel=8e-6)),
    "clear mask": lambda: pr.CodedDiffraction(torch.ones(1, *SHAPE), centered=True),
    "holography": lambda: pr.Propagation(SHAPE, distance=6e-3, wavelength=532e-9, pixel=8e-6),
}


def design(op, b, **options):
    return pr.AlternatingGradient(op, 60, prior=pr.priors.PhaseOnly(**options))(b, valid=VALID)


@pytest.mark.parametrize("share", [0.05, 0.7])
@pytest.mark.parametrize("name", INSTRUMENTS)
def test_a_hologram_shows_its_target(name, share):
    op = INSTRUMENTS[name]()
    b = (share * TARGET.numel() / TARGET.sum() * TARGET).view(op.measurement_shape)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        x = design(op, b)
    assert_close(x.abs(), torch.ones(SHAPE))
    assert ((op(x) - b) * VALID).abs().max() < 0.01 * b.max()


def test_a_target_brighter_than_the_beam_is_dimmed_with_a_warning():
    op, beam = INSTRUMENTS["far"](), 0.5 + uniform(*SHAPE).float()
    b = torch.stack([255 * TARGET, TARGET])
    with pytest.warns(UserWarning, match="times the light that PhaseOnly"):
        x = design(op, b, amplitude=beam)
    assert_close(x.abs(), beam.expand_as(x))
    seen = op(x) * VALID
    assert_close(seen[0] / seen[0].sum() * TARGET.sum(), TARGET, atol=0.01, rtol=0)
    assert 0.7 < seen[0].sum() / beam.square().sum() < 0.8
    assert_close(seen[1], TARGET, atol=0.01, rtol=0)


@pytest.mark.parametrize("masks", [2, 3])
def test_a_phase_object_is_found_or_its_status_says_that_it_is_not(masks):
    op = coded((16, 16), masks, torch.complex64, kind="phase")
    x = torch.exp(2j * uniform(3, 16, 16).float())
    result = pr.AlternatingGradient(op, prior=pr.priors.PhaseOnly()).solve(op(x), max_steps=600)
    assert torch.equal(result.converged, error(op, result.x, x) < 1e-4)
    assert masks == 2 or result.converged.all()


def test_the_gradient_is_finite_in_the_dark():
    x = torch.tensor([0, 1e-30, 3 + 4j], requires_grad=True)
    pr.priors.PhaseOnly()(x).real.sum().backward()
    assert_close(x.grad, torch.tensor([0, 0, 0.128 - 0.096j]))


@pytest.mark.parametrize("name", ["far", "near"])
def test_a_dim_target_with_little_free_room_does_not_oscillate(name):
    op, valid = INSTRUMENTS[name](), torch.nn.functional.pad(torch.ones(42, 42), [3] * 4) > 0
    b = 0.8 * uniform(*SHAPE).float() * valid
    x = pr.AlternatingGradient(op, 100, prior=pr.priors.PhaseOnly())(b, valid=valid)
    assert pr.psnr(op(x)[valid], b[valid], align=False) > 40


@pytest.mark.parametrize("name", ["far", "near"])
def test_with_no_free_region_the_units_of_the_target_do_not_matter(name):
    op, layer = INSTRUMENTS[name](), pr.AlternatingGradient(None, 5, prior=pr.priors.PhaseOnly())
    picture = uniform(*SHAPE).float()
    with pytest.warns(UserWarning, match=r"0\.5\d* times the light"):
        dim, bright = layer(torch.stack([picture, 255 * picture]), op=op)
    assert_close(op(dim), op(bright), atol=0.01, rtol=0)


def test_light_that_an_instrument_loses_is_not_made_up_for():
    op = pr.Chain(SHAPE, parts.Fourier(centered=True), parts.Crop((32, 32)))
    b = op(torch.exp(7j * uniform(*SHAPE).float()))
    x = pr.AlternatingGradient(op, 60, prior=pr.priors.PhaseOnly())(b)
    assert_close(op(x), b, atol=0.01, rtol=0.01)
