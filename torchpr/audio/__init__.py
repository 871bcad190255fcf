"""From spectrograms back to sound."""

from torchpr.audio.inversion import SpectrogramToWaveform
from torchpr.operators.phase_gradient import phase_differences
from torchpr.operators.phase_integration import integrate_phase

__all__ = ["SpectrogramToWaveform", "integrate_phase", "phase_differences"]
