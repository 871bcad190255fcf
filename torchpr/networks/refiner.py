"""The shipped design: a plain solve, then U-Nets with a data step between each and the next."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpr.functional import sqrt
from torchpr.limits import require_memory
from torchpr.networks.data_step import DataStep, Frames
from torchpr.operators.coded import CodedDiffraction
from torchpr.priors.unet import UNet
from torchpr.solvers.methods.alternating import AlternatingGradient
from torchpr.tensors import Module, as_count, as_tensor, readable

_SIGMA_PER_ALPHA = 1 / 510  # b + (α/255)·√b·n is about (√b + (α/510)·n)²
_FAINTEST = 1.5 * _SIGMA_PER_ALPHA  # below this noise, the plain solution takes over
_BRIGHTEST = 2.0  # root mean square of an image that is surely not in [0, 1]
_PLANES = 5
# Flipped axes and transposition: the square's eight symmetries, the most unlike first.
_VIEWS = (
    ((), False), ((-2, -1), True), ((-1,), True), ((-2,), False),
    ((-2, -1), False), ((), True), ((-2,), True), ((-1,), False),
)  # fmt: skip


class Refiner(Module):
    """Recovers a real image in [0, 1] from coded diffraction patterns with shot noise.

    The solver's residual gives the noise level, which sets the size of every correction. As the
    noise vanishes, the result becomes the solver's own.

    Args:
        op: The masks.
        widths: Channels at each level of a U-Net.
        stages: For each U-Net, its residual blocks at each level.
        steps: Of the solver, from a flat start.
        spectral: Also solve from the spectral start, as sparse images need, and keep that
            solution where it fits b much better.
        views: Average the results of this many flips and turns, 1 to 8.
        check: Look for NaN, infinity and an image far outside [0, 1], which waits for the device.
    """

    def __init__(
        self,
        op: CodedDiffraction,
        widths: Sequence[int],
        stages: Sequence[Sequence[int]],
        *,
        steps: int = 12,
        spectral: bool = True,
        views: int = 1,
        check: bool = True,
    ) -> None:
        super().__init__()
        if as_count(views, "views") > len(_VIEWS):
            raise ValueError(f"an image has {len(_VIEWS)} flips and turns, so not views={views}")
        self.spectral, self.views = spectral, views
        self._numbers_per_pixel = 5 * widths[0]  # features alive at once, without a graph
        self.solver = AlternatingGradient(
            op, steps, noise="shot", real=True, start="flat", check=check
        )
        self.unets = nn.ModuleList(UNet(_PLANES, widths, blocks) for blocks in stages)
        self.data_steps = nn.ModuleList(DataStep() for _ in stages[1:])

    def forward(self, b: Tensor, x0: Tensor | None = None, valid: Tensor | None = None) -> Tensor:
        """The image, (*batch, H, W), from b, (*batch, L, H, W); the rest is as for a solver."""
        fit = self.solver(b, x0, valid)
        require_memory(
            self._numbers_per_pixel * fit.element_size() * fit.numel(),
            f"The network, for images of shape {tuple(fit.shape)},",
            "Pass fewer images at a time.",
            fit.device,
        )
        frames = self._frames(b, valid, fit)
        misfit = frames.misfit(fit)
        if self.spectral and x0 is None:
            other = AlternatingGradient(self.solver.op, real=True, check=False)(b, valid=valid)
            other_misfit = frames.misfit(other)
            better = other_misfit < 0.5 * misfit  # by more than fitting the noise could gain
            fit = torch.where(better.squeeze(-3), other, fit)
            misfit = torch.where(better, other_misfit, misfit)
        # The fit has used up one degree of freedom for each pixel.
        variance = misfit / (1 - 1 / frames.redundancy())
        sigma = (variance + _FAINTEST**2).sqrt()
        x = sum(self._refine(fit, frames, sigma, *view) for view in _VIEWS[: self.views])
        trust = (variance / sigma.square()).squeeze(-3)
        return (fit + trust * (x / self.views - fit)).clamp(0, 1)

    def extra_repr(self) -> str:
        return f"spectral={self.spectral}, views={self.views}"

    def _refine(
        self, x: Tensor, frames: Frames, sigma: Tensor, flips: tuple[int, ...], turn: bool
    ) -> Tensor:
        noise = sigma.squeeze(-3) * (2 / frames.coverage.clamp_min(0.25)).sqrt()  # in each pixel
        scarcity = 4 / frames.redundancy().squeeze(-3) - 1
        memory: list[Tensor] = []
        for k, unet in enumerate(self.unets):
            noisy = self.data_steps[k - 1](x, frames, sigma) if k else x
            # Detail goes in apart from brightness, since bfloat16 could not hold their sum.
            planes = torch.broadcast_tensors(
                (noisy - _blur(noisy)) / (2 * noise),
                4 * noisy - 2,
                (noisy - x) / noise,
                noise.log() + 3.3,
                scarcity,
            )
            seen = torch.stack(planes, -3).reshape(-1, _PLANES, *x.shape[-2:]).flip(flips)
            change, memory = unet(seen.mT if turn else seen, memory)
            x = noisy + noise * (change.mT if turn else change).flip(flips).reshape(x.shape)
        return x

    def _frames(self, b: Tensor, valid: Tensor | None, fit: Tensor) -> Frames:
        op = self.solver.op
        shape = fit.shape[:-2] + op.measurement_shape
        coverage = op.gram().diagonal.to(fit.dtype)  # type: ignore[attr-defined]
        power = coverage.mean((-2, -1), keepdim=True) / shape[-3]
        coverage = coverage / power
        b = as_tensor(b, "b", fit.device).expand(shape)
        if valid is not None:
            valid = as_tensor(valid, "valid", fit.device).bool().expand(shape)
            b, valid = torch.where(valid, b.to(fit.dtype), 0), valid.to(fit.dtype)
            coverage = coverage * valid.mean((-3, -2, -1))[..., None, None]
        amplitude = sqrt(b.to(fit.dtype) / power.unsqueeze(-3))
        frames = Frames(op, power.sqrt(), amplitude, valid, coverage)
        if self.solver.check and not torch.compiler.is_compiling() and readable(fit):
            _require_unit_range(frames)
        return frames


def _blur(x: Tensor) -> Tensor:
    pictures = x.reshape(-1, 1, *x.shape[-2:])
    padded = functional.pad(pictures, (1, 1, 1, 1), mode="replicate")
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]).reshape(x.shape) / 9


def _require_unit_range(frames: Frames) -> None:
    size = float(frames.mean(frames.amplitude.detach().square()).max().sqrt())
    if size > _BRIGHTEST:
        raise ValueError(
            f"b comes from an image with pixels of about {size:.3g}, and this network is for "
            "images in [0, 1]. Divide b by the square of the white level, such as 255**2."
        )
