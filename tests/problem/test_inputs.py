"""Input as it really comes, and the errors for input that cannot be used."""

import numpy as np
import pytest
import torch
from cases import OwnMatrix, coded, signals
from torch.testing import assert_close

import torchpr as pr

OP = coded((6, 5), 8, torch.complex64)
LAYER = pr.AlternatingGradient(OP, 10)
B = OP(signals(OP, dtype=torch.complex64))
COUNTS = (B / B.max() * 65535).round()


@pytest.mark.parametrize("dtype", ["u2", ">u2", "i4", "u4", "u8", "f4", ">f4"])
def test_arrays_give_the_answer_of_their_float_copy(dtype):
    frames = COUNTS.numpy().astype(dtype)
    frames.flags.writeable = False
    assert torch.equal(LAYER(frames), LAYER(COUNTS))
    assert torch.equal(LAYER(frames[::-1]), LAYER(COUNTS.flip(0)))


@pytest.mark.parametrize("dtype", [torch.uint16, torch.int64, torch.float16, torch.bfloat16])
def test_narrow_tensors_are_widened(dtype):
    frames = (COUNTS if dtype == torch.uint16 else COUNTS / 2).to(dtype)
    assert torch.equal(LAYER.solve(frames).x, LAYER.solve(frames.float()).x)


def test_double_data_is_solved_in_double_where_the_operator_can():
    x = signals(OP)
    assert pr.relative_error(LAYER.solve(OP(x), tol=1e-14).x, x).max() < 1e-13
    own = OwnMatrix(torch.complex64)
    b = own(signals(own)).double().numpy()
    assert pr.AlternatingGradient(own)(b).dtype == torch.complex64


def test_negative_intensities_count_as_zero_except_under_gaussian_noise():
    b = B - 0.05
    assert torch.equal(LAYER(b), LAYER(b.clamp_min(0)))
    fitting = pr.AlternatingGradient(OP, noise="gaussian")
    assert not torch.allclose(fitting(b), fitting(b.clamp_min(0)))
    assert not fitting(-B).any() and not LAYER(-B).any()


def test_valid_as_numbers_or_an_array():
    valid = torch.arange(30).view(6, 5) % 7 > 0
    for flags in (valid.numpy(), valid.float(), valid.numpy().astype(np.uint8) * 255):
        assert torch.equal(LAYER(B, valid=flags), LAYER(B, valid=valid))
    assert_close(LAYER(B, valid=torch.ones(5, dtype=torch.bool)), LAYER(B))


def test_the_largest_floats_do_not_overflow():
    peak = torch.finfo(torch.float32).max
    assert_close(LAYER(B / B.max() * peak) / peak**0.5, LAYER(B / B.max()))


def spoiled(value):
    b = B.clone()
    b[1, 2, 3, 4] = value
    return b


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"b": spoiled(torch.nan)}, ValueError, r"1 NaN.*valid="),
        ({"b": spoiled(-torch.inf)}, ValueError, "infinite"),
        ({"b": B[..., :4]}, ValueError, r"must end in \(8, 6, 5\)"),
        ({"b": B[0].movedim(0, -1)}, ValueError, "another order"),
        ({"b": B + 0j}, TypeError, "intensities are real"),
        ({"b": "frames.npy"}, TypeError, "array of numbers"),
        ({"b": B.to("meta")}, ValueError, r"meta.*\.to\(device\)"),
        ({"b": B[0].expand(10**9, 8, 6, 5)}, ValueError, "GiB.*fewer items"),
        ({"b": B, "x0": torch.ones(5, 6)}, ValueError, "x0 has shape"),
        ({"b": B, "x0": torch.ones(2, 6, 5)}, ValueError, "one for each item"),
        ({"b": B, "x0": torch.full((6, 5), torch.nan)}, ValueError, "x0 holds 30 NaN"),
        ({"b": B, "valid": torch.ones(7, dtype=torch.bool)}, ValueError, "does not broadcast"),
        ({"b": B, "valid": torch.rand(6, 5)}, ValueError, "flags, not weights"),
        ({"b": B, "valid": torch.ones(6, 5, device="meta")}, ValueError, "valid is on meta"),
    ],
)
def test_bad_input_is_named(arguments, kind, message):
    for call in (LAYER, LAYER.solve):
        with pytest.raises(kind, match=message):
            call(**arguments)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"op": torch.ones(4, 2)}, TypeError, "DenseMatrix"),
        ({"steps": -1}, ValueError, "at least 0"),
        ({"steps": 2.5}, TypeError, "whole number"),
        ({"noise": "poisson"}, ValueError, "'shot'"),
        ({"start": "zero"}, ValueError, "'flat'"),
        ({"gradient": "adjoint"}, ValueError, "'implicit'"),
        ({"prior": [abs, abs]}, ValueError, "2 priors for 30 steps"),
        ({"prior": pr.priors.NonNegative}, TypeError, r"NonNegative\(\)"),
    ],
)
def test_bad_settings_are_named(options, kind, message):
    with pytest.raises(kind, match=message):
        pr.AlternatingGradient(**{"op": OP, **options})


def test_checks_can_be_turned_off():
    assert pr.AlternatingGradient(OP, 2, check=False)(spoiled(torch.nan))[0].isfinite().all()


def test_masking_too_many_pixels_warns():
    with pytest.warns(UserWarning, match="48 valid measurements.*more than 60"):
        LAYER(B, valid=torch.arange(5) == 0)
