"""The contract of a noise model."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from torchpr.kernels import Weighting
from torchpr.noise import derived
from torchpr.noise.data import Data
from torchpr.tensors import Module

EPSILON = 1e-3  # of the mean intensity: keeps the weights of dark pixels finite

# What a class says about its own `nll`, and so does not hold for a subclass that has another.
_FLAGS = ("signed", "robust", "centered", "keeps_weights", "fits_amplitudes")
_HOOKS = ("constants", "slope", "weighting", "condition", "target")
_CLOSED_FORMS = (*_FLAGS, *_HOOKS, "stray_light", "expected", "variance")


class Model(Module, ABC):
    """A likelihood of the measured intensities. Write `nll`, and pass an instance as `noise=`.

    The slope and a safe step length are derived from `nll`. The model is a module, so it can hold
    parameters, and gradients reach them through a solver.

    All other members are optional: they replace what is derived by a closed form. They work in the
    scaled units of `Data`, where `a` is the predicted intensity in the shape of `data.b`. A
    subclass that overrides `nll` does not inherit them.

    Attributes:
        signed: Negative b is noise to fit. If False, it counts as 0.
        robust: b may hold outliers, so its scale and residual come from medians. If None, this is
            read off the tails of `nll`.
        centered: `nll` is least where the prediction equals the measurement. If False, each call
            looks for the minimum, and solvers see that intensity as b.
        keeps_weights: A method with weights of its own, such as `RAAR`, fits b with those.
        fits_amplitudes: The model is close enough to least squares on √b to be fitted as that.

    Example:
        >>> class Cauchy(pr.noise.Model):
        ...     def nll(self, predicted, measured):
        ...         return torch.log1p(((predicted - measured) / 0.01) ** 2)
        >>> op = pr.CodedDiffraction.random((16, 16), num_masks=8)
        >>> x = torch.randn(16, 16, dtype=torch.complex64)
        >>> b = op(x) + 1000 * (torch.rand(8, 16, 16) < 0.05)  # hot pixels
        >>> x_hat = pr.AlternatingGradient(op, 100, noise=Cauchy())(b)
        >>> bool(pr.relative_error(x_hat, x, dim=(0, 1)) < 1e-3)
        True
    """

    signed = True
    robust: bool | None = None
    centered = False
    keeps_weights = False
    fits_amplitudes = False
    _weighting_is_slope = True  # False in a class that has changed its parent's slope

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        parent = next(base for base in cls.__mro__[1:] if "nll" in vars(base))
        if "nll" in vars(cls) and parent is not Model:
            replaced = parent.__mro__
            for name in _CLOSED_FORMS:
                if next(base for base in cls.__mro__ if name in vars(base)) in replaced:
                    setattr(cls, name, vars(Model)[name])
        if {"slope", "weighting"} & set(vars(cls)):
            cls._weighting_is_slope = "weighting" in vars(cls)

    @abstractmethod
    def nll(self, predicted: Tensor, measured: Tensor) -> Tensor:
        """The negative log-likelihood of each pixel, from that pixel's two values alone.

        Both tensors have the shape and the units of the b that the user passed. A solver always
        predicts more than 0. Constant terms and one overall factor do not change its result.
        """

    def constants(self, data: Data) -> Any:
        """Tensors to work out once for each call, with the items first: `data.constants`."""
        return derived.constants(self.nll, data) if self.is_derived else None

    def slope(self, a: Tensor, data: Data, eps: Tensor | float) -> Tensor:
        """∂nll/∂a, scaled for each item so that a·∂slope/∂a is at most about 1.

        It should stay between −3 and 2. `eps` is a small intensity that keeps it finite at a = 0.
        """
        if (weighting := self.weighting(data, eps)) is not None:
            return weighting(a, data.b)
        return derived.slope(self.nll, a, data, eps)

    def weighting(self, data: Data, eps: Tensor | float) -> Weighting | None:
        """The slope as a `Weighting`, which the fused kernel evaluates on its way; or None."""
        return None

    def condition(self, data: Data) -> Tensor | float:
        """How many times slower a gradient method gets because the curvature is uneven."""
        return derived.condition(data) if self.is_derived else 1.0

    def target(self, a: Tensor, data: Data) -> Tensor | None:
        """What a method with weights of its own fits in place of b. With None it uses the slope."""
        return None

    def stray_light(self, data: Data) -> Tensor | None:
        """An intensity that the detector adds. It is included in every `a`."""
        return None

    def expected(self, a: Tensor, data: Data) -> Tensor:
        """The mean of b where a is predicted. The residual compares b with this."""
        return a

    def variance(self, a: Tensor, data: Data) -> Tensor | None:
        """The variance of b where its mean is a, if known. `solve` holds the residual to it."""
        return None

    @property
    def is_derived(self) -> bool:
        """Whether the slope comes from `nll`, because the class has no closed form of it."""
        return type(self).slope is Model.slope and type(self).weighting is Model.weighting

    @property
    def is_followed_exactly(self) -> bool:
        """Whether every method steps along the slope, having neither b nor a `target` to fit."""
        return not self.keeps_weights and type(self).target is Model.target
