"""The blur that a partly coherent beam leaves on a pattern: taking it out, and fitting it.

The fitted kernel is a Gaussian, as the Gaussian Schell model of a source has it. A kernel that is
free in every weight also absorbs the faults of an unfinished object. The starts then agree with
each other, on the wrong object.
"""

import numpy as np
import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.operators.chain import Chain
from torchpr.operators.oversampled import OversampledFourier
from torchpr.parts import Blur
from torchpr.problem.problem import Problem
from torchpr.tensors import divide, full_precision

_DEBLURRING = 20  # Richardson–Lucy updates; more of them only sharpen the noise
_EVALUATIONS = 100  # of the misfit, in one fit
_FINEST, _FIRST = 0.2, 0.4  # pixels: the least width of a kernel, and of one that a fit begins with
_LEVER = 8.0  # pixels of width that change the misfit about as much as the whole object does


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
    from scipy.optimize import minimize

    ndim, op = b.ndim, OversampledFourier(support.to(b), b.shape)
    lines = (torch.arange(n).to(b) - n // 2 for n in kernel.shape)
    taps = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1).view(-1, ndim)
    identity, places = torch.eye(ndim).to(b), support.flatten().nonzero().flatten()
    seen = torch.ones_like(b) if valid is None else valid.to(b)
    measured = sqrt(b / b.max())
    measured = measured / measured.norm()

    def gaussian(numbers: Tensor) -> Tensor:
        root = _LEVER * numbers[: ndim**2].view(ndim, ndim)
        precision = (root @ root.T + _FINEST**2 * identity).inverse()
        return (-0.5 * (taps @ precision * taps).sum(1)).softmax(0).view_as(kernel)

    @torch.enable_grad()
    def misfit(values: np.ndarray) -> tuple[float, np.ndarray]:
        numbers = b.new_tensor(values).requires_grad_()
        inside = torch.complex(*numbers[ndim**2 :].view(2, -1))
        signal = inside.new_zeros(x.numel()).index_put((places,), inside).view(x.shape)
        blurred = Chain(b.shape, detector=Blur(gaussian(numbers))).detect(op(signal))
        loss = (seen * (sqrt(blurred) - measured)).square().sum()
        return loss.item(), torch.autograd.grad(loss, numbers)[0].numpy(force=True).astype(float)

    covariance = taps.T * kernel.flatten() @ taps / kernel.sum()
    covariance += (_FIRST**2 - covariance.diagonal()).clamp_min(1e-3).diag()
    inside = (x + 0j).flatten()[places] / x.abs().max()
    inside = inside / inside.norm()
    root = torch.linalg.cholesky(covariance.cpu()).to(b) / _LEVER
    first = torch.cat([root.flatten(), inside.real, inside.imag]).numpy(force=True).astype(float)
    limits = {"maxfun": _EVALUATIONS, "ftol": 0, "gtol": 0}
    found = minimize(misfit, first, jac=True, method="L-BFGS-B", options=limits)
    return gaussian(b.new_tensor(found.x)) * kernel.sum()
