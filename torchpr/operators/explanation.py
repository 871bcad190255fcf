"""Saying in words what a solver will do with a chain."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, cast

from torchpr.kernels.native import obstacle
from torchpr.operators.chain_gram import derive_gram
from torchpr.operators.gram import DenseGram, DiagonalGram, FourierGram
from torchpr.operators.passes import Pass, compiled, last_pass
from torchpr.parts import frames
from torchpr.parts import maps as kinds
from torchpr.parts.maps import Linear
from torchpr.parts.nonlinear import Differentiable
from torchpr.parts.slices import OnlySlice, Slices, leading_slices

_STEPS = {
    kinds.Product: "multiply",
    kinds.Padding: "pad or crop",
    kinds.Cutout: "windows",
    kinds.MatrixProduct: "matrix",
    kinds.Reshape: "reshape",
    kinds.Binning: "bin",
    kinds.Opaque: "function",
    frames.Extension: "extend",
    frames.Overlapping: "frames",
    frames.FrameTransform: "spectra",
    kinds.Decimation: "decimate",
    Differentiable: "nonlinear function",
    OnlySlice: "one slice",
    Slices: "slices",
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
        form = chain._model().fused
        place = "the C kernel" if form is not None and form.bins else "PyTorch"
        lines["Detector"] = f"{', '.join(names)}, to {tuple(chain.measurement_shape)}, in {place}"
    lines |= (_of_linear if chain.linear else _of_nonlinear)(chain, linear.maps)
    return "\n".join(f"{name + ':':10}{text}" for name, text in lines.items())


def _of_linear(chain: Any, maps: Sequence[Linear]) -> dict[str, str]:
    only = int(any(isinstance(each, OnlySlice) for each in maps[:1]))
    derived = derive_gram(
        maps[only:], chain._like().real.new_ones(()), len(chain.signal_shape) - only
    )
    gram = "probed at each call unless gram() is written, since a function is opaque"
    if derived is not None and chain._comes_apart():
        exact = "exact" if derived.exact else "an upper bound, which can cost steps"
        gram = f"{_GRAMS[type(derived.gram)]}, and {exact}"
    return {"Path": _path(chain, maps), "AᴴA": gram, "Start": _STARTS[chain.structured]}


def _of_nonlinear(chain: Any, maps: Sequence[Linear]) -> dict[str, str]:
    path, gram = "PyTorch, with the Jacobian from autograd", "measured along each step"
    if (slices := leading_slices(maps)) is not None:
        first, _, frames = slices.passes
        reason = obstacle(first, (frames, *first.shape))
        path = f"{'PyTorch' if reason else 'C kernel'} [a pass for each slice]"
        path += f" → PyTorch [{names}]" if (names := _names(maps[1:])) else ""
        path += f"\n{'':10}No C kernel, because {reason}" if reason else ""
        gram = "bounded by the light that reaches the slices"
    return {"Path": path, "JᴴJ": gram, "Start": "its own guess or 1, since it is nonlinear"}


def _step(each: Linear) -> str:
    return _name(each) + ("" if each.target == each.source else f" {each.target}")


def _name(each: Linear) -> str:
    if isinstance(each, kinds.Transform):
        return "inverse FFT" if each.inverse else "FFT"
    return _STEPS[type(each)]


def _path(chain: Any, maps: Sequence[Linear]) -> str:
    """Which steps run where; and on further lines, what keeps them from being one fused pass."""
    if not chain._comes_apart():
        return "PyTorch, because field or adjoint is overridden"
    batch, like = tuple(chain.batch_shape), chain._like()
    steps, form = compiled(maps, batch, len(chain._mode_axis), like)
    groups = []
    for on_kernel, run in itertools.groupby(steps, lambda each: isinstance(each, Pass)):
        if on_kernel:
            groups += [f"C kernel [{_names(cast(Pass, each).maps)}]" for each in run]
        elif names := _names(run):
            groups.append(f"PyTorch [{names}]")
    if not isinstance(form, str) and form.optics.hop and not obstacle(form.optics, form.frames):
        groups = [f"PyTorch [{_names(maps[:-3])}]"] * (len(maps) > 3)
        groups.append(f"C kernel [{_names(maps[-3:])}]")
    lines = [" → ".join(groups) or "PyTorch"]
    if isinstance(form, str):
        lines.append(f"The field is compared with b in PyTorch, because {form}")
    ends = [maps[: k + 1] for k, each in enumerate(maps) if isinstance(each, kinds.Transform)]
    forms = [last_pass(end, batch, 0, like) for end in ends] + [form]
    reasons = [obstacle(f.optics, f.frames) for f in forms if not isinstance(f, str)]
    lines += [f"No C kernel, because {reason}" for reason in dict.fromkeys(reasons) if reason]
    return f"\n{'':10}".join(lines)


def _names(maps: Iterable[Linear]) -> str:
    return ", ".join(_name(each) for each in maps if not isinstance(each, kinds.Reshape))
