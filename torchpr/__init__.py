"""Phase retrieval as a PyTorch layer."""

from torchpr.metrics import align, psnr, relative_error
from torchpr.operators.base import Operator, dot_test
from torchpr.operators.coded import CodedDiffraction
from torchpr.operators.deepinv_physics import DeepinvPhysics
from torchpr.operators.dense import DenseMatrix, GaussianMatrix
from torchpr.operators.fourier_ptychography import FourierPtychography
from torchpr.operators.gram import DenseGram, DiagonalGram, FourierGram
from torchpr.operators.oversampled import OversampledFourier
from torchpr.operators.propagation import Propagation
from torchpr.operators.ptychography import Ptychography
from torchpr.twin import twin_align, twin_error

__version__ = "0.1.0"

__all__ = [
    "CodedDiffraction",
    "DeepinvPhysics",
    "DenseGram",
    "DenseMatrix",
    "DiagonalGram",
    "FourierGram",
    "FourierPtychography",
    "GaussianMatrix",
    "Operator",
    "OversampledFourier",
    "Propagation",
    "Ptychography",
    "align",
    "dot_test",
    "psnr",
    "relative_error",
    "twin_align",
    "twin_error",
]
