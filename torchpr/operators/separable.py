"""Whether an operator's frames come apart, so that a solver can take a few at a time."""

import torch
from torch import Tensor

from torchpr.operators.base import Operator
from torchpr.operators.chain import Chain
from torchpr.operators.scanning import Scanning
from torchpr.operators.spectrogram import Spectrogram
from torchpr.parts import Mix, Probe, Shift, Windows
from torchpr.parts.adjoints import probe
from torchpr.tensors import complex_dtype

_WHOLE = 2**24  # pixels of field up to which a subset is checked against all the frames
_TOLERANCE = 1e-3  # far above rounding, and far below the light of a neighbouring frame


def has_closed_form(op: Operator) -> bool:
    """Whether it is an unchanged shipped scan, all of whose unknowns have steps of their own."""
    if not (isinstance(op, Scanning) and op.comes_apart() and op.has_layout()):
        return False
    return op.learned() <= set(op.scan_names)


@torch.no_grad()
def why_inseparable(op: Operator) -> str | None:
    """What keeps `op.subset` from giving the operator's own frames, or None if it does."""
    name, (count, *frame) = type(op).__name__, op.measurement_shape
    if op.batch_shape:
        return f"fits one instrument, and this {name} has one for each item"
    if isinstance(op, Scanning) and op.comes_apart():
        return None
    if not frame:
        return f"takes frames, and this {name} measures one vector"
    if isinstance(op, Spectrogram):
        return f"takes the frames of a scan, and a {name} has frequencies along its first axis"
    detector = op._detector_parts() if isinstance(op, Chain) else ()
    if any(isinstance(part, Mix) and part.weights().ndim > 1 for part in detector):
        return "takes a few frames at a time, and Mix makes each frame from all the sources"
    if not (isinstance(op, Chain) or op.per_frame() or not op._inherits("subset", Operator)):
        return (
            f"needs some frames at a time, which this {name} cannot give until its per_frame() "
            "names the tensors whose first axis is that of the frames"
        )

    like = op._like()
    x = probe(tuple(op.signal_shape), like.new_zeros((), dtype=complex_dtype(like.dtype)))
    few = torch.tensor([count - 1, 0, count // 2][: max(count - 1, 1)], device="cpu")
    fix = "Each frame must be made by itself, and per_frame() must name every tensor of the frames"
    try:
        found = op.subset(few)(x)
        if op.field_shape.numel() <= _WHOLE:
            wanted = op(x)[few]
        else:
            wanted = torch.cat([op.subset(one)(x) for one in few.split(1)])
    except (RuntimeError, ValueError, IndexError) as error:
        return f"cannot take some frames of this {name} ({str(error).rstrip('.')}). {fix}"
    size = wanted.abs().max()
    if found.shape != wanted.shape or (found - wanted).abs().max() > _TOLERANCE * size:
        return f"found that some frames of this {name} differ when taken without the rest. {fix}"
    return None


def central_frames(op: Operator, among: Tensor, count: int) -> Tensor:
    """So many of these frames, from the middle of the scan, where they overlap one another."""
    positions = _positions(op)[among]
    nearest = (positions - positions.median(0).values).norm(dim=1).argsort(stable=True)
    return among[nearest[:count]].sort().values


def _positions(op: Operator) -> Tensor:
    """Where each frame lies, if the operator tells. Otherwise its number stands in."""
    if isinstance(op, Scanning):
        return op.scan().positions.cpu()
    count = op.measurement_shape[0]
    for part in op.modules():
        if isinstance(part, Scanning) and part.measurement_shape[0] == count:
            return _positions(part)
        if isinstance(part, Probe | Windows | Shift):
            places = (part.offsets if isinstance(part, Shift) else part.positions)()
            if places.ndim == 2 and len(places) == count:
                return places.detach().cpu().double()
    return torch.arange(count, dtype=torch.float64, device="cpu")[:, None]
