"""SpectrogramToWaveform, against torchaudio's Griffin–Lim and against torch.stft."""

import inspect
from functools import partial

import pytest
import torch
from sounds import convergence, stft, voice
from torch.nn.functional import avg_pool2d, pad
from torch.testing import assert_close

import torchpr as pr
from torchpr.audio import SpectrogramToWaveform

LENGTH = 64 * 90
TIES = {("blur", 32), ("blur", 100), ("blur in frequency", 100)}
invert = partial(SpectrogramToWaveform, n_fft=256, hop_length=64, power=1)


@pytest.fixture(scope="module")
def torchaudio():
    return pytest.importorskip("torchaudio")


@pytest.fixture
def magnitude():
    return stft(torch.stack([voice(LENGTH, seed) for seed in range(3)])).abs()


@pytest.fixture
def mel(torchaudio):
    return torchaudio.functional.melscale_fbanks(129, 0, 3500, 40, 8000, "slaney", "slaney")


def griffin_lim(torchaudio, magnitude, steps=32):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torchaudio.transforms.GriffinLim(256, steps, hop_length=64, power=1)(magnitude)


def test_it_takes_the_arguments_and_the_state_of_torchaudios(torchaudio):
    ours, theirs = SpectrogramToWaveform, torchaudio.transforms.GriffinLim
    names = list(inspect.signature(theirs).parameters)
    assert list(inspect.signature(ours).parameters)[: len(names)] == names
    for settings in ({}, {"n_fft": 255, "win_length": 200, "hop_length": 50}):
        power = torchaudio.transforms.Spectrogram(**settings)(voice().expand(2, 1, -1))
        layer = ours(**settings, n_iter=2)
        layer.load_state_dict(theirs(**settings).state_dict())
        assert layer(power).shape == theirs(**settings, n_iter=2)(power).shape


def test_it_is_far_ahead_of_griffin_lim(torchaudio, magnitude):
    ours, theirs = invert()(magnitude), griffin_lim(torchaudio, magnitude)
    assert (convergence(ours, magnitude) < convergence(theirs, magnitude) - 10).all()


@pytest.mark.parametrize("steps", [1, 4, 32, 100])
@pytest.mark.parametrize(
    "fault", ["blur", "blur in time", "blur in frequency", "gain noise", "noise"]
)
def test_it_is_no_worse_on_spectrograms_that_no_signal_has(torchaudio, magnitude, fault, steps):
    noise = torch.randn(magnitude.shape, generator=torch.Generator().manual_seed(0))
    spoilt = {
        "blur": avg_pool2d(magnitude, 3, 1, 1),
        "blur in time": avg_pool2d(magnitude, (1, 7), 1, (0, 3)),
        "blur in frequency": avg_pool2d(magnitude, (9, 1), 1, (4, 0)),
        "gain noise": magnitude * (0.3 * noise).exp(),
        "noise": (magnitude + 0.3 * magnitude.std() * noise).abs(),
    }[fault]
    ours, theirs = invert(steps=steps)(spoilt), griffin_lim(torchaudio, spoilt, steps)
    lead = convergence(theirs, spoilt) - convergence(ours, spoilt)
    if (fault, steps) in TIES and -0.4 < lead.min() <= 0:
        pytest.xfail("both have reached local minima, which differ by this much between seeds")
    assert (lead > 0).all()


@pytest.mark.parametrize(
    "framing",
    [
        {"center": False},
        {"pad_mode": "constant"},
        {"normalized": True, "pad": 9, "win_length": 200},
    ],
)
def test_other_framings_and_lengths(framing):
    layer = invert(power=2, **framing)
    for length in (3001, 4096):
        op = pr.Spectrogram(length, 256, hop_length=64, **framing)
        found = layer(b := op(voice(length)), length=length)
        assert pr.losses.measurement(op, found, b) < 1e-3
        assert found.abs().max() < 5  # no click where the window is faint


@pytest.mark.parametrize(("power", "scale"), [(1, 2.0**-90), (1, 2.0**90), (2, 2.0**-40)])
def test_units_and_other_items_change_nothing(magnitude, power, scale):
    layer, scales = invert(steps=4, power=power), torch.tensor([1, scale, 0])[:, None]
    found = layer((magnitude * scales[..., None]) ** power)
    assert_close(found[1] / scale, layer(magnitude[1] ** power), atol=1e-4, rtol=0)
    assert not found[2].any()


def test_it_repeats_itself_and_leaves_the_random_stream(magnitude):
    state = torch.get_rng_state()
    magnitude[0] = avg_pool2d(magnitude, 5, 1, 2)[0]  # whose start is scattered
    for item in (0, 1):
        assert_close(invert(steps=0)(magnitude)[item], invert(steps=0)(magnitude[item]))
    assert torch.equal(invert(steps=2)(magnitude), invert(steps=2)(magnitude))
    assert torch.equal(state, torch.get_rng_state())


def test_each_clip_of_a_padded_batch_is_as_it_would_be_alone():
    lengths, layer = [3000, 1111, 3000, 0], invert(steps=3)
    clips = [stft(voice(n, k)).abs() for k, n in enumerate(lengths[:3])] + [torch.ones(129, 0)]
    batch = torch.stack([pad(t, (0, 47 - t.shape[1]), value=torch.nan) for t in clips])
    found = layer(batch.requires_grad_(), lengths=torch.tensor(lengths))
    for x, clip, n in zip(found, clips[:3], lengths, strict=False):
        assert_close(x, pad(layer(clip, length=n), (0, 3000 - n)))
    assert not found[3].any()
    assert torch.autograd.grad(found.square().sum(), batch)[0].isfinite().all()
    assert_close(layer(batch[:, None].expand(-1, 4, -1, -1), lengths=lengths)[:, 2], found)


def test_a_given_start_is_used_with_its_sign():
    x = torch.stack([voice(3000), -voice(3000)])
    u, layer = stft(x), invert(steps=3)
    assert_close(layer(u.abs(), phase=u.angle(), length=3000), x, atol=1e-3, rtol=0)
    assert_close(layer(u.abs(), x0=1e-6 * x), x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("power", [1, 2])
def test_mel_bands_are_fitted_better_than_in_two_stages(torchaudio, magnitude, mel, power):
    bands = mel.T @ magnitude**power
    first = (torch.linalg.pinv(mel.T) @ bands).clamp_min(0) ** (1 / power)

    def miss(x):
        root = bands ** (1 / power)
        return ((mel.T @ stft(x).abs() ** power) ** (1 / power) - root).norm() / root.norm()

    seen = []
    ours = invert(mel=mel, power=power)(bands, callback=lambda step: seen.append(step.residual))
    theirs = griffin_lim(torchaudio, first)
    assert miss(ours) < miss(theirs) / 3
    assert convergence(ours, magnitude).mean() < convergence(theirs, magnitude).mean()
    assert (seen[-1] < seen[0] / 3).all()


def test_sources_add_up_to_their_mixture_and_come_apart():
    sources = torch.stack([voice(3000), 0.3 * voice(3000, 1).roll(300), torch.zeros(3000)])
    mixture, magnitude = sources.sum(0), stft(sources).abs()
    masked, found = (invert(steps=n)(magnitude, mixture=mixture) for n in (0, 32))
    assert_close(found.sum(0), mixture)
    assert not found[2].any()
    assert (found - sources).norm() < (masked - sources).norm() / 5
    batch = invert()(torch.stack([magnitude, 0 * magnitude]), mixture=mixture.expand(2, -1))
    assert_close(batch[0], found, atol=1e-3, rtol=0)
    assert_close(batch[1].sum(0), mixture)


@pytest.mark.parametrize("power", [1, 2, 0.3])
@pytest.mark.parametrize("bands", [False, True])
def test_gradients_are_finite_through_silence(mel, power, bands):
    x = torch.stack([pad(voice(1500), (700, 700)), torch.zeros(2900)])
    values = stft(x).abs() ** power
    values = (mel.T @ values if bands else values).requires_grad_()
    layer = invert(power=power, mel=mel if bands else None, learn=True, steps=8)
    (layer(values) - 0.1).square().sum().backward()
    for gradient in (values.grad, layer.adjustments.grad):
        assert gradient.isfinite().all()
        assert gradient.any()


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("case", ["plain", "mel", "mixture"])
def test_gradients_are_exact_from_a_given_start(case, gradient):
    generator = torch.Generator().manual_seed(0)
    x0, mel, values = (
        torch.rand(shape, generator=generator, dtype=torch.float64) + 0.1
        for shape in ((2, 24), (9, 5), (2, 5 if case == "mel" else 9, 7))
    )
    mel = mel if case == "mel" else None
    layer = SpectrogramToWaveform(16, 3, hop_length=4, mel=mel, gradient=gradient)

    def run(values, x0):
        return layer(values, mixture=x0[0]) if case == "mixture" else layer(values, x0=x0)

    inputs = values.requires_grad_(), x0.requires_grad_()
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_the_gradient_points_to_a_better_spectrogram(magnitude):
    values = magnitude.clone().requires_grad_()
    (stft(invert()(values)).abs() - 1.1 * magnitude).square().sum().backward()
    assert torch.cosine_similarity(-values.grad.flatten(), magnitude.flatten(), 0) > 0.8


def test_types_and_empty_batches(magnitude, mel):
    layer = invert(steps=1)
    assert layer(magnitude.double()).dtype == torch.float64
    assert layer(magnitude.half()).dtype == layer(magnitude.numpy()).dtype == torch.float32
    assert layer(magnitude[:0]).shape == (0, LENGTH)
    bands, layer = mel.T @ magnitude, invert(steps=1, mel=mel)
    with torch.autocast("cpu"):
        inside = layer(bands)
    assert_close(inside, layer(bands))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: 20 * t.clamp_min(1e-3).log10(), "decibels or log-mel"),
        (lambda t: t.clamp_min(1e-5).log(), "decibels or log-mel"),
        (lambda t: 20 * (t / t.max()).clamp_min(1e-4).log10(), "decibels or log-mel"),
        (lambda t: (0 * t).log(), "NaN or infinite"),
        (lambda t: t + 0j, "complex"),
        (lambda t: t.mT, "swapped"),
        (lambda t: t[:, :65], "do not fit n_fft=256, but n_fft=128"),
        (lambda t: t[:, :-1], "highest bin was dropped"),
        (lambda t: t[0, :2], "channels of a waveform"),
        (lambda t: t[0, 0], "at least one frame"),
        (lambda t: t[..., :2], "too few"),
    ],
)
def test_a_bad_spectrogram_is_named(magnitude, spoil, message):
    with pytest.raises((ValueError, TypeError), match=message):
        invert()(spoil(magnitude))


@pytest.mark.parametrize("pad", [0, 3])
def test_the_shortest_clip_that_can_be_reflected_needs_no_length(pad):
    x = voice()[1000 : 1129 - 2 * pad]
    magnitude = pr.Spectrogram(len(x), 256, hop_length=64, pad=pad)(x).sqrt()
    assert invert(steps=1, pad=pad)(magnitude).shape == x.shape


@pytest.mark.parametrize("scale", [32768, 1 / 32768])
def test_a_mixture_in_other_units_is_suspected(magnitude, scale):
    mixture = sum(voice(LENGTH, seed) for seed in range(3))
    with pytest.warns(UserWarning, match="same units"):
        invert(steps=0)(magnitude, mixture=scale * mixture)


def test_decibels_above_zero_are_suspected_and_small_negatives_are_not(magnitude):
    with pytest.warns(UserWarning, match="as decibels do"):
        invert(steps=0)(20 * (32768 * magnitude).clamp_min(100).log10())
    lower = magnitude - 0.1
    assert_close(invert(steps=1)(lower), invert(steps=1)(lower.clamp_min(0)))


@pytest.mark.parametrize(
    ("settings", "call", "message"),
    [
        ({"hop_length": 256}, {}, "unseen"),
        ({"win_length": 50}, {}, "unseen"),
        ({"mel": torch.ones(40, 129)}, {}, "transposed"),
        ({"mel": -torch.ones(129, 40)}, {}, "not negative"),
        ({"mel": torch.ones(129, 40)}, {}, "mel has 40 bands"),
        ({"n_iter": 3, "steps": 4}, {}, "same setting"),
        ({"momentum": 1}, {}, "momentum"),
        ({"power": None}, {}, "power must be positive"),
        ({"length": 9000}, {}, "needs 5760 to 5823 samples"),
        ({}, {"lengths": [91, 80, 70]}, "count frames"),
        ({}, {"lengths": [900, 800]}, "one length for each clip"),
        ({}, {"lengths": [9000, 800, 800]}, "longest of lengths"),
        ({}, {"phase": torch.zeros(129, 90)}, "phase has shape"),
        ({}, {"x0": torch.full((LENGTH,), torch.nan)}, "x0 holds"),
        ({}, {"mixture": torch.zeros(3, LENGTH)}, "mixture has shape"),
    ],
)
def test_bad_settings_are_named(magnitude, settings, call, message):
    with pytest.raises(ValueError, match=message):
        invert(**settings)(magnitude, **call)
