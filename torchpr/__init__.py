"""Phase retrieval as a PyTorch layer."""

from torchpr import audio, functional, losses, noise, parts, priors, zernike
from torchpr.calibration.raster import remove_raster
from torchpr.calibration.refine import refine
from torchpr.calibration.zernike_fit import ZernikeFit
from torchpr.experiment import load
from torchpr.metrics import align, psnr, relative_error
from torchpr.metrics.resolution import fourier_ring_correlation
from torchpr.metrics.transfer import phase_retrieval_transfer
from torchpr.metrics.twin import twin_align, twin_error
from torchpr.networks.check import MisfitWarning
from torchpr.networks.shipped import pretrained
from torchpr.operators.base import Operator
from torchpr.operators.chain import Chain
from torchpr.operators.coded import CodedDiffraction
from torchpr.operators.deepinv_physics import DeepinvPhysics
from torchpr.operators.dense import DenseMatrix, GaussianMatrix
from torchpr.operators.fourier_ptychography import FourierPtychography
from torchpr.operators.gram import DenseGram, DiagonalGram, FourierGram
from torchpr.operators.oversampled import OversampledFourier
from torchpr.operators.point_spread import PointSpread
from torchpr.operators.propagation import Propagation
from torchpr.operators.ptychography import Ptychography
from torchpr.operators.rocking_curve import RockingCurve
from torchpr.operators.spectrogram import Spectrogram
from torchpr.operators.verification import dot_test
from torchpr.problem.problem import Problem
from torchpr.scans.minibatch import MinibatchPIE
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.state import Shared
from torchpr.solvers.methods.alternating import AlternatingGradient
from torchpr.solvers.methods.amplitude_flow import ReweightedAmplitudeFlow
from torchpr.solvers.methods.gerchberg_saxton import GerchbergSaxton
from torchpr.solvers.methods.hybrid_input_output import HybridInputOutput
from torchpr.solvers.methods.minimization import AlternatingMinimization
from torchpr.solvers.methods.phase_lift import PhaseLift
from torchpr.solvers.methods.phase_max import PhaseMax
from torchpr.solvers.methods.raar import RAAR
from torchpr.solvers.methods.shrinkwrap import Shrinkwrap
from torchpr.solvers.methods.truncated_flow import TruncatedWirtingerFlow
from torchpr.solvers.methods.wirtinger_flow import WirtingerFlow
from torchpr.solvers.results import Cause, ConvergenceWarning, Result, State, Step
from torchpr.solvers.starts.transport import transport_of_intensity

__version__ = "0.3.0"

__all__ = [
    "RAAR",
    "AlternatingGradient",
    "AlternatingMinimization",
    "Cause",
    "Chain",
    "CodedDiffraction",
    "ConvergenceWarning",
    "DeepinvPhysics",
    "DenseGram",
    "DenseMatrix",
    "DiagonalGram",
    "FourierGram",
    "FourierPtychography",
    "GaussianMatrix",
    "GerchbergSaxton",
    "HybridInputOutput",
    "MinibatchPIE",
    "MisfitWarning",
    "Operator",
    "OversampledFourier",
    "PhaseLift",
    "PhaseMax",
    "PointSpread",
    "Problem",
    "Propagation",
    "Ptychography",
    "Result",
    "ReweightedAmplitudeFlow",
    "RockingCurve",
    "Shared",
    "Shrinkwrap",
    "Solver",
    "Spectrogram",
    "State",
    "Step",
    "TruncatedWirtingerFlow",
    "WirtingerFlow",
    "ZernikeFit",
    "align",
    "audio",
    "dot_test",
    "fourier_ring_correlation",
    "functional",
    "load",
    "losses",
    "noise",
    "parts",
    "phase_retrieval_transfer",
    "pretrained",
    "priors",
    "psnr",
    "refine",
    "relative_error",
    "remove_raster",
    "transport_of_intensity",
    "twin_align",
    "twin_error",
    "zernike",
]
