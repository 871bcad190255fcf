"""Zernike polynomials against their table and their orthogonality, and the unwrapping fit."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchpr as pr

DOUBLE = torch.float64


def test_the_first_terms_are_those_of_nolls_table():
    r, t = torch.tensor([0.3, 0.9], dtype=DOUBLE), torch.tensor([0.7, -2.0], dtype=DOUBLE)
    table = [
        *(r**0, 2 * r * t.cos(), 2 * r * t.sin(), 3**0.5 * (2 * r**2 - 1)),
        *(6**0.5 * r**2 * turn(2 * t) for turn in (torch.sin, torch.cos)),
        *(8**0.5 * (3 * r**3 - 2 * r) * turn(t) for turn in (torch.sin, torch.cos)),
        *(8**0.5 * r**3 * turn(3 * t) for turn in (torch.sin, torch.cos)),
        5**0.5 * (6 * r**4 - 6 * r**2 + 1),
    ]
    assert_close(pr.zernike.polynomials(4, r * t.sin(), r * t.cos())[:11], torch.stack(table))


def test_high_orders_are_orthonormal_even_in_single_precision():
    nodes, weights = np.polynomial.legendre.leggauss(22)
    r = torch.from_numpy((nodes + 1) / 2).sqrt()[:, None]
    t = torch.arange(42) * 2 * math.pi / 42
    terms = pr.zernike.polynomials(20, (r * t.sin()).float(), (r * t.cos()).float())
    gram = (terms * torch.from_numpy(weights / 84).float()[:, None]).flatten(1) @ terms.flatten(1).T
    assert_close(gram, torch.eye(231), atol=1e-4, rtol=0)


@given(st.integers(1, 6), st.floats(0, 0.5), st.floats(-12, 12), st.integers(0, 99))
def test_coefficients_unwrap_a_pupil_of_any_brightness(order, obscuration, decades, seed):
    optics = {"wavelength": 5e-7, "na": 0.5, "pixel": 2e-7, "samples": 48}
    op = pr.PointSpread((8, 8), **optics, obscuration=obscuration, dtype=DOUBLE)
    terms = pr.zernike.indices(order)
    c = torch.randn(2, len(terms), dtype=DOUBLE, generator=torch.Generator().manual_seed(seed))
    c = c / torch.tensor([1 + n**2 for n, _ in terms]) / 2
    found = op.coefficients(10**decades * op.pupil(c), order)
    assert_close(found[:, 1:], c[:, 1:])
    assert not found[:, 0].any()


def test_a_count_of_terms_is_not_taken_for_an_order():
    with pytest.raises(ValueError, match="not a number of terms"):
        pr.zernike.indices(66)


def test_autocast_rounds_no_wavefront():
    op = pr.PointSpread((16, 16), wavelength=600e-9, na=0.8, pixel=150e-9, defocus=[0, 1e-6])
    coefficients = torch.tensor([0, 0, 0, 0, 0.25, 0, -0.125])
    with torch.autocast("cpu", torch.bfloat16):
        pupil = op.pupil(coefficients.bfloat16())  # as a network would give them
        found = op.coefficients(pupil, 3), pr.zernike.wavefront(coefficients.bfloat16(), 8)
    assert torch.equal(pupil, op.pupil(coefficients))
    assert torch.equal(found[0], op.coefficients(pupil, 3))
    assert torch.equal(found[1], pr.zernike.wavefront(coefficients, 8))
