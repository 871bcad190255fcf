"""Sounds for the tests, and an independent measure of how well a waveform fits a spectrogram."""

import torch


def voice(length=6000, seed=0, dtype=torch.float32):
    """Syllables of gliding harmonics, with a little breath."""
    generator = torch.Generator().manual_seed(seed)
    t = torch.arange(length, dtype=torch.float64)
    a, b, c = torch.rand(3, generator=generator, dtype=torch.float64)
    pitch = (0.12 + 0.04 * a + 0.03 * torch.sin(t / 500 + 6 * b)).cumsum(0)
    tone = sum(torch.sin(k * pitch + k * k * c) / k for k in range(1, 13))
    breath = 0.02 * torch.randn(length, generator=generator, dtype=torch.float64)
    return ((tone + breath) * torch.sin(3 * torch.pi * t / length).square()).to(dtype)


def stft(x, n_fft=256, hop=64, window=None, **options):
    window = torch.hann_window(n_fft) if window is None else window
    options |= {"win_length": len(window), "window": window.to(x.real.dtype)}
    u = torch.stft(x.reshape(-1, x.shape[-1]), n_fft, hop, return_complex=True, **options)
    return u.reshape(*x.shape[:-1], *u.shape[-2:])


def convergence(x, magnitude, *framing, **options):
    """Spectral convergence, in decibels."""
    miss = stft(x, *framing, **options).abs() - magnitude
    return 20 * (miss.norm(dim=(-2, -1)) / magnitude.norm(dim=(-2, -1))).log10()
