"""Write an operator of your own: recover a sound from its spectrogram.

An operator needs `field` and `adjoint`. Every solver then works on it.
"""

import torch

import torchpr as pr


class Spectrogram(pr.Operator):
    """(Ax)ₜ = F(w · x[t·hop : t·hop + width]), for a signal that wraps around at its ends."""

    def __init__(self, length: int, window: torch.Tensor, hop: int) -> None:
        starts = torch.arange(0, length, hop)
        super().__init__(signal_shape=(length,), measurement_shape=(len(starts), len(window)))
        # Buffers follow .to(device), .double() and state_dict().
        self.register_buffer("window", window)
        self.register_buffer("index", (starts[:, None] + torch.arange(len(window))) % length)

    def field(self, x: torch.Tensor) -> torch.Tensor:
        """Cut, multiply by the window, transform. Leading axes of x are a batch."""
        return torch.fft.fft(self.window * x[..., self.index], norm="ortho")

    def adjoint(self, u: torch.Tensor) -> torch.Tensor:
        """The adjoint of each of those, in reverse order."""
        pieces = self.window.conj() * torch.fft.ifft(u, norm="ortho")
        x = u.new_zeros(*u.shape[:-2], *self.signal_shape)
        return x.index_add(-1, self.index.flatten(), pieces.flatten(-2))


torch.manual_seed(0)
op = Spectrogram(length=256, window=torch.randn(128, dtype=torch.complex64), hop=16)
print(f"dot test: {pr.dot_test(op):.1e}")  # about 1e-7 if adjoint matches field, else near 1

time = torch.linspace(0, 1, 256)
chirps = torch.exp(1j * torch.tensor([[100.0], [200.0], [300.0]]) * time**2)
result = pr.AlternatingGradient(op).solve(op(chirps))

print(f"steps: {result.steps.tolist()}, error: {pr.relative_error(result.x, chirps).max():.1e}")
