"""Phase retrieval as a PyTorch layer."""

from torchpr.metrics import align, psnr, relative_error
from torchpr.operators.base import Operator, dot_test
from torchpr.operators.coded import CodedDiffraction
from torchpr.operators.dense import DenseMatrix, GaussianMatrix
from torchpr.operators.gram import DenseGram, DiagonalGram, FourierGram

__version__ = "0.1.0"

__all__ = [
    "CodedDiffraction",
    "DenseGram",
    "DenseMatrix",
    "DiagonalGram",
    "FourierGram",
    "GaussianMatrix",
    "Operator",
    "align",
    "dot_test",
    "psnr",
    "relative_error",
]
