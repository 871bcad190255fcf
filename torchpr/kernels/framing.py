"""Overlapping frames of a real signal, and their spectra."""

from torch import Tensor
from torch.nn.functional import pad


def overlap_add(frames: Tensor, hop: int, length: int) -> Tensor:
    """The sum of (…, count, size) frames that begin `hop` apart, in a signal of this `length`.

    It scatters nothing, so the order of the sum is fixed on every device.
    """
    *batch, count, size = frames.shape
    pieces = -(-size // hop)  # of a frame, each one hop long
    frames = pad(frames, (0, pieces * hop - size)) if size % hop else frames
    rows = pad(frames.unflatten(-1, (pieces, hop)).transpose(-3, -2), (0, 0, 0, pieces))
    # Reading rows that are one hop shorter moves row k to the right by k hops.
    width = (count + pieces - 1) * hop
    total = rows.flatten(-3)[..., : pieces * width].reshape(*batch, pieces, width).sum(-2)
    return total if width == length else pad(total, (0, length - width))
