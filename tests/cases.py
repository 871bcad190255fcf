"""The operators and solvers that every shared test runs through. Add yours here."""

from functools import partial

import torch
from chain_cases import CHAINS
from optics_cases import OPTICS, PARTLY_BLIND

import torchpr as pr


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def randn(*shape, dtype=torch.complex128, seed=1):
    return torch.randn(shape, dtype=dtype, generator=seeded(seed))


def signals(op, items=3, *, real=False, dtype=torch.complex128, seed=1):
    """Test objects: white noise for a random operator, a mild transmission for an optical one."""
    x = randn(items, *op.signal_shape, seed=seed)
    if op.structured:
        x = 1 + 0.2 * x
    return x.real.to(dtype.to_real()) if real or op.real_signal else x.to(dtype)


def error(op, x_hat, x):
    return pr.relative_error(x_hat, x, dim=range(-len(op.signal_shape), 0))


def explicit(op):
    """The operator as an (N, d) matrix."""
    d = op.signal_shape.numel()
    basis = torch.eye(d, dtype=torch.complex128).reshape(d, *op.signal_shape)
    return op.field(basis).reshape(d, -1).T


class Plain(pr.Operator):
    """A user's operator: another's two methods and nothing more. It counts its applications."""

    def __init__(self, inner):
        super().__init__(inner.signal_shape, inner.measurement_shape)
        self.inner, self.fields, self.adjoints = inner, 0, 0

    def field(self, x):
        self.fields += 1
        return self.inner.field(x)

    def adjoint(self, u):
        self.adjoints += 1
        return self.inner.adjoint(u)


class OwnMatrix(pr.Operator):
    """A user's operator with a complex buffer, which does not promote precisions."""

    def __init__(self, dtype):
        super().__init__(signal_shape=(3, 4), measurement_shape=(96,))
        self.register_buffer("matrix", randn(96, 12, seed=5).to(dtype))

    def field(self, x):
        return x.flatten(-2) @ self.matrix.T

    def adjoint(self, u):
        return (u @ self.matrix.conj()).unflatten(-1, (3, 4))


def coded(shape, masks, dtype=torch.complex128, **options):
    return pr.CodedDiffraction.random(shape, masks, generator=seeded(), dtype=dtype, **options)


def gaussian(n, d, dtype=torch.complex128, **options):
    return pr.GaussianMatrix(n, d, generator=seeded(), dtype=dtype, **options)


RANDOM = {
    "gaussian": partial(gaussian, 96, 12),
    "real_gaussian": partial(gaussian, 120, 12, real=True),
    "dense": lambda dtype: pr.DenseMatrix(randn(80, 10, seed=3).to(dtype) * 30),
    "octanary": partial(coded, (4, 6), 10),
    "phase_1d": partial(coded, 17, 8, kind="phase"),
    "centered_3d": partial(coded, (3, 2, 5), 10, centered=True),
    "own_masks": lambda dtype: Plain(coded((5, 4), 10, dtype)),
    "own_matrix": OwnMatrix,
}
OPERATORS = RANDOM | OPTICS | CHAINS
NEEDS_REAL_SIGNAL = {"real_gaussian"}
SOUND = {"spectrogram"}  # with local minima, from which no solver promises the original signal
BLIND = PARTLY_BLIND

SOLVERS = {
    "general": pr.AlternatingGradient,
    "shot": partial(pr.AlternatingGradient, noise="shot"),
    "gaussian": partial(pr.AlternatingGradient, noise="gaussian"),
    "robust": partial(pr.AlternatingGradient, noise="robust"),
    "paper": partial(pr.AlternatingGradient.paper, tau0=20, mu_max=0.3, lambda0=0.5),
    "wirtinger": partial(pr.WirtingerFlow, tau0=20),
    "minimization": partial(pr.AlternatingMinimization, cg_steps=3),
    "gerchberg_saxton": pr.GerchbergSaxton,
    "amplitude_flow": pr.ReweightedAmplitudeFlow,
    "truncated_flow": pr.TruncatedWirtingerFlow,
    "phase_lift": pr.PhaseLift,
    "phase_max": pr.PhaseMax,
    "raar": pr.RAAR,
    "hybrid_input_output": pr.HybridInputOutput,
}
