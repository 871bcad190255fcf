"""Masks of bad pixels: the user's and the file's. Some programs mark the good pixels instead."""

import warnings
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from torchpr.io.counts import Window
from torchpr.io.formats.stored import Stored, explained

FileMask = bool | Literal["invert"]

_SUSPECT = 0.75  # of the pixels; gaps, dead pixels and a beamstop rarely take a quarter
_HOPELESS = 0.99


def given_mask(
    mask: ArrayLike | None, shape: tuple[int, ...], window: Window, *, sparse: bool | None
) -> np.ndarray:
    """True at the pixels of `window` that `bad_pixels` rejects, in frames of `shape`."""
    if mask is None:
        return np.zeros([part.stop - part.start for part in window], bool)
    values = np.asarray(mask)
    if values.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise ValueError(f"`bad_pixels` has shape {values.shape}, but the frames have {shape[1:]}.")
    bad = values[(..., *window)] != 0
    advice = "invert it: `bad_pixels: {file: …, invert: true}` in a config, or `mask == 0`"
    _check_share(bad, "The mask `bad_pixels`", advice, sparse)
    return bad


def stored_mask(
    stored: Stored, window: Window, path: object, *, invert: bool, sparse: bool | None
) -> np.ndarray:
    """True at the pixels of `window` that any of the file's own masks rejects.

    Of several masks, `invert` applies to those that reject most pixels.
    """
    for name, shape in stored.unfit_masks.items():
        warnings.warn(
            f"The mask {name} in {path} is not used: it has shape {shape}, and a frame has "
            f"{stored.shape[-2:]}. Give the part that fits as `bad_pixels`.",
            stacklevel=1,
        )
    bad = np.zeros((1, 1, 1), bool)
    for name, read in stored.masks.items():
        with explained(f"The mask {name} in {path}"):
            rejected = read(window)
        if invert and (len(stored.masks) == 1 or rejected.mean() > 1 / 2):
            rejected = ~rejected
        setting = "true" if invert else "invert"
        advice = f"invert it: set `file_mask` to {setting} (--set frames.file_mask={setting})"
        _check_share(rejected, f"The mask {name} in {path}", advice, sparse)
        bad = bad | rejected
    return bad


def _check_share(bad: np.ndarray, mask: str, advice: str, sparse: bool | None) -> None:
    if (share := bad.mean()) <= _SUSPECT or (sparse and share < 1):
        return
    amount = "nearly everything" if share < 1 else "everything"
    message = (
        f"{mask} rejects {amount}: {share:.1%} of the pixels. If it marks the good pixels and "
        f"not the bad ones, {advice}."
    )
    if share == 1:
        raise ValueError(message)
    message += " If it is right, set `sparse_mask` to true (--set frames.sparse_mask=true)."
    if share > _HOPELESS and sparse is not None:
        raise ValueError(message)
    warnings.warn(message, stacklevel=1)
