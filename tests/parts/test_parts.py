"""Each part against NumPy and SciPy, and what it refuses."""

import numpy as np
import pytest
import torch
from cases import randn
from chain_cases import LIGHT, phases, uniform
from optics_cases import axis, gaussian_beam
from scipy import ndimage
from torch.testing import assert_close

import torchpr as pr
from torchpr import parts


def field(x, *chain):
    return pr.Chain(x.shape, *chain).double().field(x)


def frames(x, *chain, detector):
    return pr.Chain(x.shape, *chain, detector=detector).double()(x)


def test_a_factor_adds_its_axes_in_front():
    x, first, second = randn(4, 5), randn(3, 4, 5, seed=2), randn(2, 1, 1, 5, seed=3)
    assert_close(field(x, parts.Multiply(first), parts.Multiply(second)), second * first * x)


@pytest.mark.parametrize("shape", [(7,), (4, 5), (2, 3, 5)])
def test_the_transform_takes_the_rank_of_the_signal(shape):
    x = randn(*shape)
    spectrum = np.fft.fftshift(np.fft.fftn(x.numpy(), norm="ortho"))
    assert np.allclose(field(x, parts.Fourier(centered=True)), spectrum)
    assert_close(field(torch.tensor(spectrum), parts.Fourier(inverse=True, centered=True)), x)


def test_each_wavelength_spreads_a_gaussian_beam_at_each_distance():
    y, wavelengths, distances = axis(96, 2e-6), [[450e-9], [650e-9]], [1e-4, 3e-4, 5e-4]
    free = parts.Propagate(distances, wavelength=wavelengths, pixel=2e-6, method="fresnel")
    u = field(gaussian_beam(y, y, 12e-6, 1, 0), free)
    for (i, j), got in zip(np.ndindex(2, 3), u.flatten(0, 1), strict=True):
        expected = gaussian_beam(y, y, 12e-6, wavelengths[i][0], distances[j])
        assert_close(got, expected, atol=1e-10, rtol=0)


def test_a_line_propagates_as_a_picture_that_is_the_same_in_every_row():
    x, free = randn(16), parts.Propagate(5e-5, **LIGHT)
    assert_close(field(x, free), field(x.expand(4, 16), free)[0])


def test_a_pupil_passes_the_frequencies_below_its_aperture():
    x, aberration = randn(16, 20), phases(16, 20)
    f = np.hypot(np.fft.fftfreq(16, 2e-6)[:, None], np.fft.fftfreq(20, 2e-6))
    passed = (f <= 0.09 / 500e-9) * np.fft.ifftshift(aberration)
    got = field(x, parts.Pupil(aberration, na=0.09, **LIGHT))
    assert np.allclose(got, np.fft.ifft2(passed * np.fft.fft2(x.numpy())))


def test_a_shift_by_whole_pixels_is_a_roll_and_halves_add_up():
    x = randn(5, 7)
    rolled = torch.stack([x.roll((1, -2), (0, 1)), x.roll(3, 1)])
    assert_close(field(x, parts.Shift([[2e-6, -4e-6], [0, 6e-6]], pixel=2e-6)), rolled)
    assert_close(field(x, parts.Shift([0.5, -1.5]), parts.Shift([0.5, -0.5])), rolled[0])


def test_pad_and_crop_keep_the_middle_pixel():
    x = randn(4, 5)
    padded = field(x, parts.Pad((7, 8)))
    assert padded[3, 4] == x[2, 2] and padded.count_nonzero() == 20
    assert_close(field(padded, parts.Crop((4, 5))), x)
    assert_close(field(x, parts.Crop((2, 3), centered=False)), x[:2, :3])


def test_windows_in_any_rank():
    x = randn(5, 6, 7)
    got = field(x, parts.Windows([[0, 1, 2], [3, 3, 0]], (2, 3, 4)))
    assert_close(got, torch.stack([x[:2, 1:4, 2:6], x[3:, 3:, :4]]))
    line = randn(12)
    assert_close(field(line, parts.Windows([0, 4, 8], 4)), line.view(3, 4))


def test_a_window_of_a_spectrum_brings_its_centre_to_zero():
    wave = torch.exp(2j * torch.pi * -5 * torch.arange(16, dtype=torch.float64) / 16)
    cut = parts.Windows([-5, 3], 4, spectrum=True)
    u = field(wave, parts.Fourier(), cut, parts.Fourier(inverse=True))
    assert_close(u, torch.tensor([[2.0], [0.0]]).expand(2, 4).to(u))


def test_a_probe_at_a_fraction_of_a_pixel_sees_the_sample_from_there():
    y = axis(32, 1.0)
    probe, tilt = gaussian_beam(y, y, 3.0, 1, 0), 2j * torch.pi * 3 / 32
    x = torch.exp(tilt * torch.arange(48, dtype=torch.float64)).expand(48, 48)
    (u,) = field(x, parts.Probe(probe, [[5.0, 7.3]], gains=[2.0]))
    assert_close(u, 2 * probe * torch.exp(tilt * (y + 16 + 7.3)), atol=1e-6, rtol=0)


def test_a_matrix_takes_the_flat_signal_or_one_axis():
    x, whole, rows = randn(3, 4), randn(2, 9, 12, seed=2), randn(5, 3, seed=3)
    assert_close(field(x, parts.Matrix(whole)), whole @ x.flatten())
    assert_close(field(x, parts.Matrix(rows, axis=-2)), rows @ x)
    after = field(x, parts.Matrix(whole), parts.Fourier())
    assert_close(after, torch.fft.fft(whole @ x.flatten(), norm="ortho"))


def test_bins_sum_blocks():
    x = randn(6, 4)
    blocks = (x.abs() ** 2).view(2, 3, 2, 2).sum((1, 3))
    assert_close(frames(x, detector=parts.Bin((3, 2))), blocks)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("taps", [(3, 3), (2, 5), (13, 12)])
def test_blur_is_scipys_convolution(taps, periodic):
    x, kernel = randn(14, 15), uniform(*taps)
    expected = ndimage.convolve(x.abs() ** 2, kernel, mode="wrap" if periodic else "constant")
    assert np.allclose(frames(x, detector=parts.Blur(kernel, periodic=periodic)), expected)


def test_a_wide_blur_gives_no_negative_light():
    point = torch.zeros(40, 40)
    point[3, 3] = 1
    assert pr.Chain((40, 40), detector=parts.Blur(uniform(15, 15).float()))(point).min() >= 0


def test_sources_mix_into_frames_or_into_one():
    x, masks, matrix = randn(4, 5), randn(3, 4, 5, seed=2), uniform(2, 3)
    expected = torch.einsum("js,shw->jhw", matrix, (masks * x).abs() ** 2)
    assert_close(frames(x, parts.Multiply(masks), detector=parts.Mix(matrix)), expected)
    assert_close(frames(x, parts.Multiply(masks), detector=parts.Mix(matrix[0])), expected[0])


def test_learned_weights_cannot_turn_negative():
    mix = parts.Mix(torch.tensor([[0.0, 1.0]]), learn=True)
    op = pr.Chain(3, parts.Multiply(torch.ones(2, 3)), detector=mix)
    op(torch.ones(3)).sum().backward()
    torch.optim.SGD(op.parameters(), lr=1).step()
    assert mix.weights().tolist() == [[3.0, 2.0]] and (op(torch.ones(3)) == 5).all()


def test_every_learned_value_has_the_gradient_of_finite_differences():
    op = pr.Chain(
        (7, 7),
        parts.Shift([0.3, 0.2], learn=True),
        parts.Probe(randn(4, 4), [[0.2, 1.3], [2.1, 2.4]], learn=("probe", "positions", "gains")),
        parts.Propagate(2e-5, **LIGHT, learn=("distance", "wavelength", "pixel")),
        parts.Multiply(randn(4, 4, seed=2), learn="phase"),
        parts.Pupil(randn(4, 4, seed=3), na=0.11, **LIGHT, learn=("pupil", "na")),
        parts.Matrix(randn(4, 4, seed=4), axis=-2, learn=True),
        detector=[parts.Blur(uniform(2, 2), learn=True), parts.Mix(uniform(3, 2), learn=True)],
    )
    x, weights = randn(7, 7), uniform(3, 4, 4)
    parameters = dict(op.named_parameters())
    assert len(parameters) == 13

    def loss(changed):
        return (weights * torch.func.functional_call(op, changed, x)).sum()

    slopes = torch.autograd.grad(loss({}), list(parameters.values()))
    for (name, p), slope in zip(parameters.items(), slopes, strict=True):
        step = 1e-6 * (p.detach().abs().max() or 1) * uniform(*p.shape or (1,)).view_as(p)
        change = (loss({name: p + step}) - loss({name: p - step})) / 2
        assert change.item() == pytest.approx((slope * step).sum().item(), rel=1e-5), name


def test_a_parameter_or_a_module_of_the_users_is_learned_as_it_is():
    class Pattern(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.logits = torch.nn.Parameter(torch.zeros(2, 4))

        def forward(self):
            return self.logits.sigmoid()

    gain, pattern = torch.nn.Parameter(torch.ones(4)), Pattern()
    op = pr.Chain(4, parts.Multiply(gain), parts.Multiply(pattern))
    assert set(op.parameters()) == {gain, pattern.logits}
    op(torch.ones(4)).sum().backward()
    assert gain.grad.tolist() == [1.0] * 4 and (pattern.logits.grad == 0.25).all()


MASKS = parts.Multiply(torch.ones(3, 8, 8))


class Mirrored(parts.Multiply):
    def forward(self, x):
        return super().forward(x).flip(-1)


class Glowing(pr.CodedDiffraction):
    def forward(self, x):
        return super().forward(x) + 1


@pytest.mark.parametrize(
    ("chain", "detector", "message"),
    [
        ([MASKS, parts.Multiply(torch.ones(2, 8, 8))], None, r"Part 1 .* Multiply: .*\(2, 8, 8\)"),
        ([MASKS, parts.Propagate([1e-4, 2e-4], **LIGHT)], None, "Part 1 .* Propagate"),
        ([parts.Pad((6, 9))], None, "Part 0 .* Pad: .*at least the field's"),
        ([parts.Crop((9, 9))], None, "Crop: .*at most"),
        ([parts.Windows([[0, 5]], (4, 4))], None, r"Windows: .*to \[4, 9\]"),
        ([parts.Windows([[0, 0.5]], (4, 4))], None, "whole pixels.*Probe"),
        ([parts.Probe(torch.ones(4, 4), [[-1.0, 0.0]])], None, "subtract the least"),
        ([parts.Matrix(torch.ones(5, 8))], None, "8 columns, but 64 values"),
        ([parts.Bin(2)], None, "Bin: .*detector="),
        ([torch.abs], None, "abs: .*complex field"),
        ([torch.conj], None, "not linear"),
        ([lambda x: x + 1], None, "not linear"),
        ([lambda x: x - x.mean()], None, "mixes the items"),
        ([lambda x: x[:, None] @ torch.ones(3, 3)], None, "fails on a batch"),
        ([parts.Function(lambda x: 2j * x, lambda u: 2j * u)], None, "adjoint is wrong"),
        ([parts.Pad((10**6, 10**6))], None, "Pad: .*GiB"),
        ([Mirrored(torch.ones(8))], None, "Mirrored: It overrides forward"),
        ([Glowing(torch.ones(1, 8, 8))], None, "Glowing.forward is not"),
        ([pr.GaussianMatrix(5, 64)], None, r"GaussianMatrix: .*\(64,\)"),
        ([], parts.Bin(3), "The detector, Bin: .*Crop"),
        ([MASKS], parts.Mix(torch.ones(2, 4)), r"Mix: .*Give \(frames, 3\)"),
        ([MASKS], parts.Mix([[1, -0.1, 0]]), "Mix: .*negative entries"),
        ([], parts.Blur([[0.0]]), "records nothing"),
        ([], parts.Blur(torch.ones(9, 9)), "larger than frames"),
        ([], parts.Multiply(-torch.ones(8)), "negative entries"),
        ([], lambda a: a - 0.01 * a.roll(1, -1), "negative entries"),
        ([], torch.sqrt, "sqrt: .*not linear"),
        ([], parts.Fourier(), "before the square"),
    ],
)
def test_a_part_that_does_not_fit_is_named(chain, detector, message):
    with pytest.raises(ValueError, match=message):
        pr.Chain((8, 8), *chain, detector=detector)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((MASKS,), "signal's shape"), ((8, torch.ones(8)), "Multiply"), ((8, parts.Fourier), "class")],
)
def test_what_is_no_part_is_named(arguments, message):
    with pytest.raises(TypeError, match=message):
        pr.Chain(*arguments)
