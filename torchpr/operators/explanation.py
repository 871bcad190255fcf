"""Saying in words what a solver will do with a chain."""

from collections.abc import Sequence
from typing import Any

import torch

from torchpr.kernels.axes import is_smooth
from torchpr.kernels.library import library
from torchpr.operators.chain_gram import derive_gram
from torchpr.operators.gram import DenseGram, DiagonalGram, FourierGram
from torchpr.operators.kernel_form import KernelForm, kernel_form
from torchpr.parts import maps as kinds
from torchpr.parts.maps import Linear

_STEPS = {
    kinds.Product: "multiply",
    kinds.Padding: "pad or crop",
    kinds.Cutout: "windows",
    kinds.MatrixProduct: "matrix",
    kinds.Reshape: "reshape",
    kinds.Opaque: "function",
}
_GRAMS = {
    DiagonalGram: "diagonal in space",
    FourierGram: "diagonal in frequency",
    DenseGram: "a dense matrix",
}
_STARTS = {
    None: "chosen at each call, by probing whether the chain makes speckle",
    True: "its own guess or a flat field, since it is structured",
    False: "spectral, since it makes speckle",
}


def explanation(chain: Any) -> str:
    linear = chain.freeze()
    lines = {"Field": " → ".join([str(tuple(chain.signal_shape)), *map(_step, linear.maps)])}
    if chain._has_detector():
        names = [type(part).__name__ for part in chain._detector_parts()] or ["detect"]
        lines["Detector"] = f"{', '.join(names)}, to {tuple(chain.measurement_shape)}"
    lines["Path"] = _path(chain, linear.maps)
    derived = derive_gram(linear.maps, chain._like().real.new_ones(()), len(chain.signal_shape))
    if derived is None or not chain._comes_apart():
        lines["AᴴA"] = "probed at each call unless gram() is written, since a function is opaque"
    else:
        exact = "exact" if derived.exact else "an upper bound, which can cost steps"
        lines["AᴴA"] = f"{_GRAMS[type(derived.gram)]}, and {exact}"
    lines["Start"] = _STARTS[chain.structured]
    return "\n".join(f"{name + ':':10}{text}" for name, text in lines.items())


def _step(each: Linear) -> str:
    if isinstance(each, kinds.Transform):
        return "inverse FFT" if each.inverse else "FFT"
    return _STEPS[type(each)] + ("" if each.target == each.source else f" {each.target}")


def _path(chain: Any, maps: Sequence[Linear]) -> str:
    if not chain._comes_apart():
        return "PyTorch, because field or adjoint is overridden"
    form = kernel_form(maps, tuple(chain.batch_shape), len(chain._mode_axis), chain._like())
    if isinstance(form, str):
        return f"PyTorch, because {form}"
    reason = _why_not_native(form)
    path = "the fused C kernel" if reason is None else "the fused pass in PyTorch"
    if before := [each for each in form.before if not isinstance(each, kinds.Reshape)]:
        path += f", after the first {len(before)} of these steps in plain PyTorch"
    return path if reason is None else f"{path}. The C kernel is not used, because {reason}"


def _why_not_native(form: KernelForm) -> str | None:
    masks = form.optics.masks
    if not masks.is_cpu:
        return f"it runs on the CPU, and the chain is on {masks.device}"
    if masks.dtype != torch.complex64:
        return "it takes single precision only"
    if not all(map(is_smooth, form.optics.shape)):
        return f"a side of {form.optics.shape} has a prime factor other than 2, 3 and 5"
    return library().note if library().code is None else None
