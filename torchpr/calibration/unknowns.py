"""The parameters that an operator learns, and how sharply the frames depend on each."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.autograd import grad

from torchpr.noise.model import EPSILON
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem

_DAMPING = 1e-3  # of a parameter's mean curvature, so that what is barely seen stays put


class Unknowns:
    """An operator's parameters that require a gradient, except for `fixed`."""

    def __init__(self, op: Operator, fixed: Tensor | None = None) -> None:
        self.parameters: list[nn.Parameter] = [
            p for p in op.parameters() if p.requires_grad and p is not fixed
        ]
        if self.parameters and torch.is_inference_mode_enabled():
            raise ValueError(
                "Fitting an instrument needs autograd, which inference mode switches off. Build "
                "the operator and fit it outside torch.inference_mode(); torch.no_grad() is fine."
            )

    def values(self) -> list[Tensor]:
        return [p.detach().clone() for p in self.parameters]

    def zeros(self) -> list[Tensor]:
        """A real 0 for each number, as a curvature has."""
        return [torch.zeros_like(p.detach().real) for p in self.parameters]

    def place(
        self, start: Sequence[Tensor], moves: Sequence[Tensor] = (), length: float = 0
    ) -> None:
        """Set the parameters to start + length · moves."""
        for k, (p, value) in enumerate(zip(self.parameters, start, strict=True)):
            p.copy_(value + length * moves[k] if length else value)

    def carry_on(self, before: Sequence[Tensor], momentum: float) -> list[Tensor]:
        """Repeat a share of the move from `before`. Return the values that this move ended at."""
        now = self.values()
        self.place(now, [p - old for p, old in zip(now, before, strict=True)], momentum)
        return now

    def curvatures(
        self,
        problem: Problem,
        u: Tensor,
        weight: Tensor,
        probes: Callable[[Tensor], Iterable[Tensor]],
    ) -> list[Tensor]:
        """The largest |JᴴWJv| over the `probes` v of each parameter, where J = ∂u/∂parameter.

        That is the diagonal of JᴴWJ where it has nothing else, as for a probe or for gains, and
        otherwise the size of each row. W is `weight`, in the shape of b. The field u and the
        problem's operator must have a graph. Jv comes from differentiating the linear map Jᴴ.
        """
        weight, detector = problem.masked(weight), problem.linear.detector
        on_field = weight if detector is None else problem._on_field(weight).detach()
        with torch.enable_grad():  # a background or a detector counts by the amplitude that it adds
            a = problem.intensity(u.detach())
            terms = [(u, on_field), (a / (2 * (a.detach() + EPSILON).sqrt()), weight)]
        found = self.zeros()
        for output, w in (term for term in terms if term[0].requires_grad):
            dummy = torch.zeros_like(output, requires_grad=True)
            pulled = grad(output, self.parameters, dummy, create_graph=True, allow_unused=True)
            for p, back, curvature in zip(self.parameters, pulled, found, strict=True):
                for v in () if back is None or not back.grad_fn else probes(p):
                    (pushed,) = grad(back, dummy, v, retain_graph=True)
                    curvature.clamp_(min=grad(output, p, w * pushed, retain_graph=True)[0].abs())
        return found


def newton_step(slope: Tensor, curvature: Tensor) -> Tensor:
    """slope / curvature, damped; 0 for a parameter that the frames do not depend on."""
    typical = curvature.mean()
    return torch.where(typical > 0, slope / (curvature + _DAMPING * typical), 0)


def signs(like: Tensor, generator: torch.Generator | None, draws: int = 1) -> Iterator[Tensor]:
    """Random signs, or ones without a generator, `with_flipped`."""
    for _ in range(draws):
        first = torch.ones(like.numel(), device="cpu")
        if generator is not None:
            first = torch.randn(like.numel(), generator=generator, device="cpu").sign()
        yield from with_flipped(first, like)


def with_flipped(first: Tensor, like: Tensor) -> list[Tensor]:
    """A row of signs, and the same with every second flipped, both in the form of `like`.

    A position's row and column can cancel in one of the two, which would fling it far away.
    """
    flipped = first.clone()
    flipped[1::2].neg_()
    return [each.view(like.shape).to(like, copy=True) for each in (first, flipped)[: like.numel()]]
