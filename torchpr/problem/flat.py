"""A problem as nothing but tensors, which `torch.compile` traces once for all of its steps."""

from typing import Any, NamedTuple

from torch import Tensor

from torchpr import kernels
from torchpr.kernels.bilinear import real_product, scaled_sum
from torchpr.kernels.pairs import is_fusing
from torchpr.problem.problem import Problem
from torchpr.tensors import complex_dtype


class FlatProblem(NamedTuple):
    """The three methods of `Problem` that a gradient step needs, for a fused operator."""

    optics: kernels.Optics
    b: Tensor
    valid: Tensor | None
    weighting: kernels.Weighting
    diagonal: Tensor
    inverse: Tensor

    def energy(self, x: Tensor) -> Tensor:
        power = real_product(x, x) if x.is_complex() else x * x
        return (self.diagonal * power).sum(tuple(range(1, x.ndim)), keepdim=True)

    def gradient(self, x: Tensor, eps: Any) -> Tensor:
        """`eps` is already in the weighting."""
        image = x.to(complex_dtype(x.dtype))
        z = kernels.sweep(self.optics, image, self.b, self.weighting, valid=self.valid).x
        return z if x.is_complex() else z.real

    def move(
        self, *terms: tuple[Any, Tensor], length: Any = None, gradient: Tensor | None = None
    ) -> Tensor:
        terms = terms if gradient is None else (*terms, (-length * self.inverse, gradient))
        if not terms[0][1].is_complex():
            return kernels.combine(*terms)
        shares = [c if isinstance(c, Tensor) else self.b.new_full((), c) for c, _ in terms]
        return scaled_sum(shares, [x for _, x in terms])


def flattened(problem: Problem, eps: Any) -> Problem | FlatProblem:
    """The flat form while compiling, if the problem has one. Others are traced at each step."""
    form, metric = problem.linear.fused, problem.metric
    if not is_fusing() or form is None or form.before or problem.op.batch_shape:
        return problem
    weighting = problem.weighting(eps)
    if weighting is None or metric.diagonal is None or metric.inverse is None or not problem.pure:
        return problem
    shape = (-1, *form.frames)
    valid = None if problem.valid is None else problem.valid.reshape(shape)
    b = problem.b.reshape(shape)
    return FlatProblem(form.optics, b, valid, weighting, metric.diagonal, metric.inverse)
