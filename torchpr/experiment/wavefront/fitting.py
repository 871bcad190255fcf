"""The Zernike fit, with the camera's background, the frames' gains and the blur fitted too."""

from typing import Any

import torch
from torch import Tensor

import torchpr as pr
from torchpr.calibration.zernike_fit import EPSILON, Expansion
from torchpr.tensors import divide

_EVERY = 3  # steps: the loop's checks then each see one change of the instrument
_NUDGE = 0.05  # of λ/NA: the blur that is added, in quadrature, to see what more of it does
_WIDEST = 0.25  # of λ/NA: beyond it, four shifted copies no longer look like a smear
_LEAST_GAIN = 0.1  # times the last one, so that a frame that fits badly at first is not lost


class CalibratingFit(pr.ZernikeFit):
    """Fits one stack, and changes the operator in place."""

    def __init__(self, op: pr.PointSpread, *, gains: bool, **options: Any) -> None:
        super().__init__(op, **options)
        self.gains = gains

    def step(self, problem: pr.Problem, state: Expansion, index: int) -> Expansion:
        if index % _EVERY == _EVERY - 1:
            self._calibrate(problem, state.x[0])
            problem.refresh()
            state = state._replace(move=0 * state.move)  # the slope now changes for another reason
        return super().step(problem, state, index)

    def _calibrate(self, problem: pr.Problem, x: Tensor) -> None:
        """With x held, b is linear in the gains² and the background, and nearly so in blur²."""
        op, unit = self.op, problem.scale.item() ** 2
        assert op.background is not None
        b = problem.b.reshape(op.measurement_shape)
        valid = torch.ones_like(b) if problem.valid is None else problem.valid.reshape(b.shape)
        background = op.background().item() / unit
        op.background.values.zero_()
        light, effects = op(x), [torch.ones_like(b)]
        if op.blur is not None:
            blur, width = op.blur().item(), (op.wavelength() / op.na()).item()
            op.blur.values.fill_((blur**2 + (_NUDGE * width) ** 2) ** 0.5)
            effects.append(op(x) - light)

        # Weigh as the likelihood does, and take out of everything what the gains can explain.
        weight = valid * (light + background + 10 * EPSILON).rsqrt()
        light, terms = weight * light, weight * torch.stack([b, *effects])
        axes = (-2, -1) if self.gains else (-3, -2, -1)
        power = light.square().sum(axes, keepdim=True)
        shares = divide((terms * light).sum(axes, keepdim=True), power)
        rest = (terms - shares * light).flatten(1)
        if not (products := rest @ rest.T).isfinite().all():  # the loop reports the divergence
            op.background.values.fill_(background * unit)
            if op.blur is not None:
                op.blur.values.fill_(blur)
            return
        amounts = torch.linalg.pinv(products[1:, 1:]) @ products[1:, 0]
        if op.blur is not None:
            squared = blur**2 + amounts[1].item() * (_NUDGE * width) ** 2
            allowed = min(max(squared, 0), (_WIDEST * width) ** 2)
            op.blur.values.fill_(allowed**0.5)
            amounts[1] = (allowed - blur**2) / (_NUDGE * width) ** 2
            amounts[0] = rest[1] @ (rest[0] - amounts[1] * rest[2]) / (rest[1] @ rest[1])
        op.background.values.fill_(amounts[0].clamp_min(0) * unit)
        gains = (shares[0] - torch.tensordot(amounts, shares[1:], 1)).clamp_min(_LEAST_GAIN)
        op.gains.values.mul_(torch.where(power > 0, gains, 1).sqrt().flatten())
