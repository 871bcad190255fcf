"""Operators that are an explicit matrix."""

from functools import partial

import torch
from torch import Tensor

from torchpr.limits import require_memory
from torchpr.operators.base import LinearMap, Operator
from torchpr.operators.gram import DenseGram, Gram
from torchpr.parts.coefficients import Coefficients, Learn
from torchpr.tensors import as_count, as_tensor, complex_dtype, matvec, real_dtype

_ALTERNATIVE = "For images use CodedDiffraction, which needs a few arrays of the image's size."
_WORKING_COPIES = 3  # the matrix, and two more while a solver factors it


class DenseMatrix(Operator):
    """Ax = `matrix` @ x and Aᴴu = `matrix`ᴴ @ u.

    Args:
        matrix: Shape (N, d), real or complex; or (*batch, N, d) for one matrix per item.
        learn: True, "phase" or "amplitude" makes the matrix, or that part of it, a parameter.

    Example:
        >>> op = pr.DenseMatrix(torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, -2.0]]))
        >>> op(torch.tensor([2.0, 1.0]))
        tensor([4., 9., 0.])
    """

    structured = False

    def __init__(self, matrix: Tensor, *, learn: Learn = False) -> None:
        matrix = as_tensor(matrix, "matrix")
        if matrix.ndim < 2:
            raise ValueError(f"matrix has shape {tuple(matrix.shape)}, but must be (N, d)")
        _require_room(matrix.shape, matrix.dtype, matrix.device)
        super().__init__(matrix.shape[-1], matrix.shape[-2], batch_shape=matrix.shape[:-2])
        self.matrix = Coefficients(matrix, learn, name="matrix")

    def field(self, x: Tensor) -> Tensor:
        return matvec(self.matrix(), x)

    def adjoint(self, u: Tensor) -> Tensor:
        matrix = self.matrix()
        if u.numel() < matrix.numel():  # conjugating is a copy, so do it to the smaller
            return matvec(matrix.mT, u.conj()).conj().resolve_conj()
        return matvec(matrix.mH, u)

    def gram(self) -> Gram:
        return DenseGram(self.matrix())

    def freeze(self) -> LinearMap:
        matrix = self.matrix()
        matrix = matrix.to(complex_dtype(matrix.dtype))
        adjoint = matrix.conj_physical().mT  # once, not at every product
        return LinearMap(partial(matvec, matrix), partial(matvec, adjoint), self.gram)

    def is_real(self, like: Tensor) -> bool | Tensor:
        matrix = self.matrix().detach()
        return matrix.imag.abs().amax() == 0 if matrix.is_complex() else True


class GaussianMatrix(DenseMatrix):
    """A random (N, d) matrix with independent Gaussian entries of mean 0 and power 1.

    Args:
        num_measurements: N. About 4d recovers a complex signal at once.
        num_unknowns: d.
        real: Draw a real matrix. It cannot tell x from its conjugate, so use it on real signals.
        generator: Source of the entries; by default the global random stream.
        learn: As for `DenseMatrix`.
        dtype: Sets the precision.
        device: Where the matrix lives.

    Example:
        >>> pr.GaussianMatrix(576, 128)(torch.randn(10, 128)).shape
        torch.Size([10, 576])
    """

    def __init__(
        self,
        num_measurements: int,
        num_unknowns: int,
        *,
        real: bool = False,
        generator: torch.Generator | None = None,
        learn: Learn = False,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        shape = torch.Size([as_count(num_measurements, "N"), as_count(num_unknowns, "d")])
        dtype = (real_dtype if real else complex_dtype)(dtype or torch.get_default_dtype())
        _require_room(shape, dtype, device)
        source = device if generator is None else generator.device
        matrix = torch.randn(shape, dtype=dtype, generator=generator, device=source)
        super().__init__(matrix.to(device), learn=learn)


def _require_room(shape: torch.Size, dtype: torch.dtype, device: torch.device | str | None) -> None:
    size = _WORKING_COPIES * shape.numel() * dtype.itemsize
    require_memory(
        size, f"Solving with a dense matrix of shape {tuple(shape)}", _ALTERNATIVE, device
    )
