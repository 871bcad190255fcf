"""An optimiser whose rate suits a network does not throw the geometry away."""

import copy
import warnings

import pytest
import torch
from cases import signals
from chain_cases import LIGHT
from optics_cases import far_field, fourier_ptychography, point_spread, propagation, scan

import torchpr as pr
from torchpr import parts


def train(op, rate, steps=1):
    optimizer, x = torch.optim.Adam(op.parameters(), rate), signals(op, 1)
    for _ in range(steps):
        optimizer.zero_grad()
        op(x).square().mean().backward()
        optimizer.step()


def shifted(dtype, learn):
    moves = parts.Shift(scan(2, 1) * 1e-7, pixel=1e-7, learn=learn)
    op = pr.Chain((8, 8), moves, parts.Propagate(1e-5, **LIGHT))
    op.offsets = moves.offsets
    return op


@pytest.mark.parametrize(
    ("make", "name", "most"),
    [
        (far_field, "positions", 1e-8),  # a tenth of a pixel
        (far_field, "wavelength", 2e-13),
        (propagation, "pixel", 4e-9),
        (fourier_ptychography, "wavelength", 1e-9),
        (point_spread, "defocus", 5e-8),
        (shifted, "offsets", 1e-8),
    ],
)
def test_a_wild_step_is_shortened_with_one_warning(make, name, most):
    op = make(torch.complex128, learn=name)
    before = getattr(op, name)().detach().clone()
    with pytest.warns(UserWarning, match=f"moved {name} by") as caught:
        train(op, 1e-5)
        first = (getattr(op, name)() - before).abs().max()
        train(op, 1e-5, steps=4)
        stored = next(t for key, t in op.state_dict().items() if key.endswith(f"{name}.values"))
    assert len(caught) == 1
    assert 0 < first < most and (stored - before).abs().max() < 5 * most


def test_sound_steps_stay_those_of_a_plain_parameter_in_metres():
    op, plain = (far_field(torch.complex128, learn="positions") for _ in range(2))
    plain.positions.step_limit = None
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for each in (op, plain):
            train(each, 2e-8, steps=3)
        assert torch.equal(op.positions(), plain.positions())


def test_loading_or_setting_a_value_is_no_step_and_a_copy_is_guarded_too():
    op = far_field(torch.complex128, learn="positions")
    far = {key: t + 5e-7 * (key == "positions.values") for key, t in op.state_dict().items()}
    train(op, 1e-9)
    op.load_state_dict(far)
    assert torch.equal(op.positions(), far["positions.values"])
    with torch.no_grad():
        op.positions.values -= 5e-7
    assert op.positions().max() < 4e-7
    other = copy.deepcopy(op)
    with pytest.warns(UserWarning, match="moved positions"):
        train(other, 1e-5, steps=2)


def test_the_recipe_for_fine_tuning_keeps_the_positions():
    op = far_field(torch.complex64, learn="positions")
    net, x = pr.pretrained(op, real=False, check=False), signals(op, 1, dtype=torch.complex64)
    before, b = op.positions().detach().clone(), pr.noise.Poisson(100)(op(x)).detach()
    optimizer = torch.optim.Adam(net.parameters(), lr=1e-5)
    pr.losses.mse(net(b), x).backward()
    optimizer.step()
    with pytest.warns(UserWarning, match="moved positions by 1e-05"):
        assert ((op.positions() - before) / op.signal_pixel()).abs().max() < 0.1
