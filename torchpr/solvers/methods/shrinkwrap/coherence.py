"""The blur that a partly coherent beam leaves on a pattern: taking it out, and fitting it.

The fitted kernel is a Gaussian, as the Gaussian Schell model of a source has it. A kernel that is
free in every weight also absorbs the faults of an unfinished object. The starts then agree with
each other, on the wrong object.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.problem.problem import Problem
from torchpr.tensors import divide, full_precision

_DEBLURRING = 20  # Richardson–Lucy updates; more of them only sharpen the noise
_EVALUATIONS = 50  # of the misfit, in one fit
_FINEST, _FIRST = 0.2, 0.4  # pixels: the least width of a kernel, and of one that a fit begins with
_LEVER = 8.0  # pixels of width that change the misfit about as much as the whole object does
_REMEMBERED = 10  # steps, from which L-BFGS estimates the curvature
_DARK = 1e-12  # of all the light: it keeps the slope of a root finite


def deblurred(problem: Problem) -> Tensor:
    """The pattern that a coherent beam would have given, as far as b tells."""
    light = (problem.b - problem.dark_frames()).clamp_min(0)
    if problem.linear.detector is None:
        return light
    seen = problem.spread(problem.masked(torch.ones_like(light)))
    sharp = divide(problem.spread(light), seen)
    for _ in range(_DEBLURRING):
        sharp = sharp * divide(problem.spread(divide(light, problem.detect(sharp))), seen)
    return sharp.clamp_min(0)


@full_precision
def fitted_kernel(
    kernel: Tensor, x: Tensor, support: Tensor, b: Tensor, valid: Tensor | None
) -> Tensor:
    """The Gaussian that explains b best, fitted together with the object x on its support.

    Each can make up for much of an error in the other, so fitting them in turn would barely move.
    The result has the shape and the sum of `kernel`.
    """
    ndim, centre = b.ndim, [n // 2 for n in kernel.shape]
    lines = (torch.arange(n).to(b) - n // 2 for n in kernel.shape)
    taps = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1).view(-1, ndim)
    identity, places = torch.eye(ndim).to(b), support.flatten().nonzero().flatten()
    measured, seen = sqrt(b / b.max()), torch.ones_like(b) if valid is None else valid.to(b)
    # A kernel that is transformed from its corner moves the pattern by its centre.
    measured, seen = (t.roll(centre, [*range(ndim)]) for t in (measured / measured.norm(), seen))

    def gaussian(numbers: Tensor) -> Tensor:
        root = _LEVER * numbers[: ndim**2].view(ndim, ndim)
        precision = (root @ root.T + _FINEST**2 * identity).inverse()
        return (-0.5 * (taps @ precision * taps).sum(1)).softmax(0).view_as(kernel)

    def misfit(numbers: Tensor) -> Tensor:
        inside = torch.complex(*numbers[ndim**2 :].view(2, -1))
        signal = inside.new_zeros(x.numel()).index_put((places,), inside).view(x.shape)
        sharp = abs2(torch.fft.fftn(signal, b.shape, norm="ortho"))
        spectrum = torch.fft.rfftn(sharp) * torch.fft.rfftn(gaussian(numbers), b.shape)
        blurred = torch.fft.irfftn(spectrum, b.shape).clamp_min(_DARK)
        return (seen * (blurred.sqrt() - measured)).square().sum()

    covariance = taps.T * kernel.flatten() @ taps / kernel.sum()
    covariance += (_FIRST**2 - covariance.diagonal()).clamp_min(1e-3).diag()
    inside = (x + 0j).flatten()[places] / x.abs().max()
    inside = inside / inside.norm()
    root = torch.linalg.cholesky(covariance.cpu()).to(b) / _LEVER
    first = torch.cat([root.flatten(), inside.real, inside.imag])
    return gaussian(_minimized(misfit, first)) * kernel.sum()


def _minimized(loss: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """L-BFGS with backtracking, for a loss whose curvature is about 2.

    SciPy's runs on BLAS threads that compete with PyTorch's, which makes a fit several times
    slower. Loading PyTorch's own takes longer than the fit.
    """

    @torch.enable_grad()
    def evaluated(x: Tensor) -> tuple[Tensor, Tensor]:
        value = loss(x := x.detach().requires_grad_())
        return value.detach(), torch.autograd.grad(value, x)[0]

    pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=_REMEMBERED)
    value, slope = evaluated(x)
    move = -slope / 2
    for _ in range(_EVALUATIONS):
        lower, next_slope = evaluated(x + move)
        if not lower < value:
            move = move / 4
            continue
        if move @ (change := next_slope - slope) > 0:
            pairs.append((move, change))
        x, value, slope = x + move, lower, next_slope
        move, shares = -slope, []
        for s, y in reversed(pairs):
            shares.append(s @ move / (s @ y))
            move = move - shares[-1] * y
        move = move * (pairs[-1][0] @ pairs[-1][1] / pairs[-1][1].square().sum() if pairs else 0.5)
        for s, y in pairs:
            move = move + (shares.pop() - y @ move / (s @ y)) * s
    return x
