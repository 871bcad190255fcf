"""One batch of phase retrieval problems, in the form that every method works on."""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchpr.functional import sgn, sqrt
from torchpr.kernels import Weighting
from torchpr.noise.model import EPSILON, Model
from torchpr.problem.residuals import Residuals
from torchpr.tensors import divide

Pointwise = Callable[[Tensor, Tensor], Tensor]


@dataclass(kw_only=True)
class Problem(Residuals):
    """Find x with |Ax|² = b: what a solver's `step` is given. Solvers make it; you only use it.

    Items lie along one flat batch axis, and each is scaled so that its b has mean 1, which frees
    a method from units. A number for each item has shape (items, 1, …, 1), so that it broadcasts
    against x. During `solve`, items leave the batch as they end.

    Attributes:
        op: The operator.
        b: The intensities, (items, *op.measurement_shape), and 0 outside `valid`. If the field
            has an axis of modes, b has it too, with size 1.
        valid: Ones and zeros in the shape of b, or None if every pixel counts.
        count: The valid measurements of each item.
        scale: The user's x over this problem's, for each item; 0 for a dark frame.
        real: Whether x is real.
        noise: The noise model.

    Example:
        >>> op, x = pr.GaussianMatrix(64, 8), torch.randn(3, 8)
        >>> problem, start = pr.AlternatingGradient(op).prepare(op(x), x0=x)
        >>> torch.allclose(problem.intensity(problem.field(start)), problem.b, atol=1e-4)
        True
    """

    regularized: bool  # a prior has a say in x
    structured: bool | Tensor  # the operator is not random
    probed: Tensor | None = None  # the same for each of the operator's own items, if it was probed
    # Holds True once a step has used the noise model. All copies of the problem share it.
    followed: set[bool] = dataclasses.field(default_factory=set)

    def gradient(self, x: Tensor, eps: Tensor | float = EPSILON) -> Tensor:
        """Aᴴ(w·(|u|² − b)·u) for u = Ax, with the weights w of the solver's `noise`."""
        if self.weighs_in_kernel and (weighting := self.weighting(eps)) is not None:
            return self._sweep(x, self.b, weighting, "x")
        return self.weighted_by(x, lambda a: self.slope(a, eps))

    def back_project(self, x: Tensor, factor: Pointwise | Weighting) -> Tensor:
        """Aᴴ(factor·u) over the valid pixels, for u = Ax.

        The factor is a real, pointwise function of u and b; or a `Weighting` of the intensity and
        b, which the fused kernel applies on its way and whose graph keeps no field.
        """
        if not isinstance(factor, Weighting):
            u = self.field(x)
            return self._weighted_adjoint(factor(u, self.b), u)
        if self.noise.keeps_weights and self.weighs_in_kernel:
            return self._sweep(x, self.b, factor, "x")
        return self.weighted_by(x, lambda a: self.misfit(a, factor))

    def project(self, u: Tensor) -> Tensor:
        """The field nearest to u that has the measured intensities.

        Where a detector's pixels overlap, as in a blur, it only moves u towards such a field.
        """
        if self.linear.detector is not None:
            ratio = divide(sqrt(self.target(u)), sqrt(self.intensity(u)))
            return u + self.spread(self.masked(ratio - 1)) * u
        if self.pure:
            fitted = sqrt(self.target(u)) * sgn(u)
        else:
            fitted = divide(sqrt(self.target(u)), sqrt(self.intensity(u))) * u
        return fitted if self.valid is None else torch.where(self.valid > 0, fitted, u)

    def target(self, u: Tensor) -> Tensor:
        """The intensities to move u towards: b, or what the solver's `noise` makes of it."""
        if self.noise.keeps_weights:
            return self.b
        a = self.intensity(u)
        target = self._model_target(a)
        return self.amplitude_target(a) if target is None else target

    def amplitude_target(self, a: Tensor) -> Tensor:
        """Intensities whose amplitudes pull on the prediction a exactly as the likelihood does."""
        return self.masked(a * (1 - self.slope(a) / 2).square())

    def slope(self, a: Tensor, eps: Tensor | float = EPSILON) -> Tensor:
        """The likelihood's slope w·(a − b) at the predicted intensities a."""
        return self.followed_noise().slope(a, self, eps)

    def weighting(self, eps: Tensor | float = EPSILON) -> Weighting | None:
        """That slope in the form that the fused kernel evaluates, if it has such a form."""
        return (
            self.followed_noise().weighting(self, eps) if self.noise._weighting_is_slope else None
        )

    def misfit(self, a: Tensor, own: Weighting | None = None) -> Tensor:
        """a − b, or a method's `own` weighting of it, as far as the solver's `noise` allows.

        Under a likelihood that leaves a method no weights of its own, this is that likelihood's
        slope, made as steep as the method expects.
        """
        if (target := self._model_target(a)) is not None:
            return a - target if own is None else own(a, target)
        if own is None:
            return self.slope(a)
        return (
            self.slope(a) * (0.5 if own.roots else 1) / (own.predicted + own.measured + own.floor)
        )

    def warn_if_noise_is_ignored(self, method: object) -> None:
        """After a step, tell the user if the method has not used a model that it should have."""
        if torch.compiler.is_compiling() or self.followed:
            return
        if self.robust is not False or not self.noise.keeps_weights:
            self.followed.add(True)
            warnings.warn(
                f"{type(method).__name__} does not follow the likelihood "
                f"{type(self.noise).__name__}: it fits b in its own way. Use AlternatingGradient, "
                "or in a step of your own call problem.gradient, project or target.",
                stacklevel=2,
            )

    def is_structured(self) -> bool | Tensor:
        """`structured`, with a flag for each item if each has an operator of its own."""
        if self.probed is None or not self.op.batch_shape:
            return self.structured
        flags = self.probed[(..., *[None] * self.ndim)]
        return self._per_operator(flags.mul, torch.ones_like(self.scale)) > 0

    def sample(self) -> "Problem":
        """As much of the problem as is held in memory: all, unless it is a scan in batches."""
        return self

    def sample_with_worst(self, x: Tensor) -> tuple["Problem", Tensor | None]:
        """`sample` with the frames that x fits worst, and the numbers of its frames if not all."""
        return self, None

    def take(self, keep: Tensor) -> "Problem":
        """The problem for the items at positions `keep`."""
        return replace(
            self,
            b=self.b[keep],
            valid=None if self.valid is None else self.valid[keep],
            count=self.count[keep],
            scale=self.scale[keep],
            background=None if self.background is None else self.background[keep],
            constants=tree_map_only(Tensor, lambda t: t[keep], self.constants),
            held_out=None if self.held_out is None else self.held_out.take(keep),
            ids=keep if self.ids is None else self.ids[keep],
        )

    def followed_noise(self) -> Model:
        """The noise model, for a step that is about to use it."""
        if not torch.compiler.is_compiling():
            self.followed.add(True)
        return self.noise

    def _model_target(self, a: Tensor) -> Tensor | None:
        return self.b if self.noise.keeps_weights else self.followed_noise().target(a, self)
