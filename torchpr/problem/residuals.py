"""How well a signal fits a problem's data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.noise.model import Model
from torchpr.noise.statistics import MEDIAN_CHI2, median
from torchpr.problem.backend import Backend
from torchpr.problem.validation import HeldOut
from torchpr.tensors import choose


@dataclass(kw_only=True)
class Residuals(Backend):
    """The misfit in the amplitudes, over the fitted pixels and over those held out."""

    held_out: HeldOut | None = None  # the pixels that are kept out of b, for validation

    @property
    def unseen(self) -> HeldOut | None:
        """The name that `held_out` had in 0.2."""
        return self.held_out

    @property
    def validates(self) -> bool:
        """Whether some pixels are kept out of the fit, to judge it by."""
        return self.held_out is not None

    @property
    def has_plain_residual(self) -> bool:
        """Whether the residual is the mean misfit of the prediction itself, as the kernel's is."""
        return self.robust is False and type(self.noise).expected is Model.expected

    def squared_residual(self, x: Tensor) -> Tensor | None:
        """The square of each item's residual, differentiably, if one sweep can give it."""
        if not self.weighs_in_kernel or not self.has_plain_residual:
            return None
        return self._sweep(x, self.b, None, "misfit").sum(1).view_as(self.count) / self.count

    def residual(self, x: Tensor) -> Tensor:
        """‖|Ax| − √b‖/‖√b‖ over the valid pixels; from the median misfit under robust noise."""
        with torch.no_grad():  # not as a decorator, which torch.compile cannot trace on a method
            if (squared := self.squared_residual(x)) is not None:
                return squared.sqrt()
            a = self.predict(x)
        return self.residual_of_intensity(a)  # torch.export fails on one no_grad inside another

    def residual_of(self, u: Tensor) -> Tensor:
        """The same, given the field u = Ax."""
        with torch.no_grad():
            a = self.intensity(u)
        return self.residual_of_intensity(a)

    def residual_of_intensity(self, a: Tensor) -> Tensor:
        """The same, given the predicted intensities."""
        with torch.no_grad():
            a = self.noise.expected(a, self)
            return self._typical((a.sqrt() - self.b.clamp_min(0).sqrt()).square()).sqrt()

    @torch.no_grad()
    def validation_residual(self, x: Tensor) -> Tensor | None:
        """The residual of the pixels that were left out of the fit, if any were."""
        if self.held_out is None:
            return None
        a = self.noise.expected(self.predict(x), self)
        return self.held_out.residual(a, robust=bool(self.robust))

    def shot_noise(self, x: Tensor) -> Tensor:
        """Variance over mean of the shot noise that would leave the misfit of x, for each item."""
        misfit = sqrt(self.predict(x)) - sqrt(self.b)
        return 4 * self._typical(misfit.square()) + torch.finfo(self.b.dtype).eps ** 2

    def _typical(self, squares: Tensor) -> Tensor:
        """Each item's mean square; estimated from the median if b may hold outliers."""
        if self.robust is False:
            return self.mean(squares)
        typical = median(squares, self.valid).view_as(self.count) / MEDIAN_CHI2
        return choose(self.robust, typical, self.mean(squares))
