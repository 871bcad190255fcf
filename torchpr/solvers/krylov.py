"""Linear solvers for a batch of independent systems. Complex vectors count as real pairs."""

import torch
from torch import Tensor

from torchpr.operators.gram import Map
from torchpr.tensors import divide, for_linalg, inner, readable

_RESTART = 12  # basis vectors kept, which sets the memory
_MAX_CYCLES = 50


def gmres(system: Map, rhs: Tensor, ndim: int, tol: float) -> tuple[Tensor, Tensor]:
    """Solve system(x) = rhs by restarted GMRES; return x and each item's relative residual."""

    def norm(t: Tensor) -> Tensor:
        return inner(t, t, ndim).sqrt()

    size = rhs.abs().amax(tuple(range(-ndim, 0)), keepdim=True)
    size = torch.where(size > torch.finfo(size.dtype).tiny, size, 1)
    r = rhs / size
    x, initial = torch.zeros_like(r), norm(r)
    residual = divide(initial, initial)
    running = residual > tol
    for _ in range(_MAX_CYCLES):
        length = norm(r)
        basis = [divide(r, length)]
        hessenberg = length.new_zeros(*length.shape, _RESTART + 1, _RESTART)
        for j in range(_RESTART):
            w = system(basis[j])
            for i, vector in enumerate(basis):
                hessenberg[..., i, j] = overlap = inner(vector, w, ndim)
                w = torch.addcmul(w, overlap, vector, value=-1)
            hessenberg[..., j + 1, j] = remainder = norm(w)
            basis.append(divide(w, remainder * (remainder > tol)))
        # The cut-off drops directions that the system maps to nothing.
        inverse = torch.linalg.pinv(for_linalg(hessenberg).nan_to_num(0, 0, 0), rtol=tol)
        weights = inverse[..., 0].to(x.device)
        for weight, vector in zip(weights.unbind(-1), basis, strict=False):
            x = torch.addcmul(x, weight * length * running, vector)
        del basis
        r = rhs / size - system(x)
        residual, before = divide(norm(r), initial), residual
        running = running & (residual > tol) & (residual < 0.99 * before)
        if not (readable(running) and running.any()):
            break
    return x * size, residual


def conjugate_gradients(
    system: Map, rhs: Tensor, precondition: Map, ndim: int, steps: int
) -> Tensor:
    """Take `steps` steps from 0 on a positive definite system, differentiably."""
    x, r = torch.zeros_like(rhs), rhs
    p = z = precondition(r)
    rz = inner(r, z, ndim)
    floor = rz.detach() * (10 * torch.finfo(rz.dtype).eps) ** 2
    for _ in range(steps):
        hp = system(p)
        length = divide(rz, inner(p, hp, ndim) * (rz > floor))  # past the floor is only rounding
        x, r = x + length * p, r - length * hp
        z, before = precondition(r), rz
        rz = inner(r, z, ndim)
        p = z + divide(rz, before) * p
    return x
