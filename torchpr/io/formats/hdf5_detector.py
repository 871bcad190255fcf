"""What CXI and NeXus files say of the detector that took some frames: which readings to trust."""

import math
import re
from dataclasses import replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from torchpr.io.formats.sizes import require_room
from torchpr.io.formats.stored import Box, Stored

_MASK = re.compile(r"mask|pixel_mask(_\d+)?")
_REJECTED = 0xFFFF  # NeXus keeps the high bits for remarks, and CXI for the user's own
_CXI_HAS_SIGNAL = 0x1000
_MOST_LIMITS = 2**24  # one for each frame, or each pixel


def text_of(value: Any) -> str:
    """A string, in any of the ways that HDF5 stores one."""
    value = np.ravel(value)[0] if isinstance(value, np.ndarray) and value.size else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def text_in(group: Any, name: str) -> str:
    """The string that `group` holds under `name`, or an empty one."""
    item = group.get(name)
    is_text = isinstance(item, h5py.Dataset) and item.size == 1 and item.dtype.kind in "OS"
    return text_of(item[()]).strip() if is_text else ""


def unit_of(dataset: Any) -> str:
    return text_of(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).strip()


def groups_of_class(group: Any, nexus_class: str) -> list[Any]:
    """The members of `group` that are of a NeXus class, or are named after it as CXI's are."""
    by_name = re.compile(rf"{nexus_class[2:]}(_?\d+)?", re.IGNORECASE)
    return [
        item
        for name in group
        if isinstance(item := group.get(name), h5py.Group)
        and (text_of(item.attrs.get("NX_class", "")) == nexus_class or by_name.fullmatch(name))
    ]


def detectors_in(entry: Any) -> list[Any]:
    instruments = groups_of_class(entry, "NXinstrument")
    return [each for group in instruments for each in groups_of_class(group, "NXdetector")]


def detector_of(file: Any, name: str) -> Any:
    """The group that describes the detector which took the frames `name`, if that is clear."""
    entry, frames = file.get(name.split("/")[0]), file.get(name)
    if not isinstance(entry, h5py.Group):
        return None
    detectors = detectors_in(entry)
    own = [each for each in detectors if any(each.get(key) == frames for key in each)]
    if not own and (image := image_of(file, name)) is not None:
        own = groups_of_class(image, "NXdetector")
    if not own and len(detectors) == 1 and re.search(r"/data(_1)?(/data(_\d+)?)?$", name):
        own = detectors
    return own[0] if own else None


def image_of(file: Any, name: str) -> Any:
    """The group of CXI's Image class, for processed frames, that holds the frames `name`."""
    entry, frames = file.get(name.split("/")[0]), file.get(name)
    images = groups_of_class(entry, "NXimage") if isinstance(entry, h5py.Group) else []
    return next((each for each in images if each.get("data") == frames), None)


def with_detector(file: Any, name: str, frames: Stored) -> Stored:
    """The frames, with the masks, the range and the kind of value that the file gives them."""
    if frames.standing != "declared" and not re.search(r"/data(_\d+)?$", name):
        return frames
    detector, image = detector_of(file, name), image_of(file, name)
    groups = [image, detector, detector and detector.get("detectorSpecific")]
    fitting = (frames.shape, frames.shape[-2:], (1, *frames.shape[-2:]))
    masks = {
        mask.name[1:]: mask
        for group in groups
        if isinstance(group, h5py.Group)
        for key in filter(_MASK.fullmatch, group)
        if isinstance(mask := group.get(key), h5py.Dataset)
    }
    readers: dict[str, Any] = {
        key: partial(_rejected, mask) for key, mask in masks.items() if mask.shape in fitting
    }
    unfit = {  # a single number, or none, is a placeholder
        key: mask.shape
        for key, mask in masks.items()
        if key not in readers and (mask.size or 0) > 1
    }
    frames = replace(frames, masks=readers, unfit_masks=unfit)
    if image is not None:  # its values are no longer the detector's counts
        return replace(frames, amplitudes="amplitude" in text_in(image, "data_type").lower())
    least, most = (_limit(detector, key) for key in ("underload_value", "saturation_value"))
    if most is not None and most <= max(least or 0, 0):  # a placeholder
        return frames
    return replace(frames, valid_range=(least, most))


def _limit(detector: Any, name: str) -> float | None:
    limit = detector.get(name) if detector else None
    if not isinstance(limit, h5py.Dataset) or limit.dtype.kind not in "iuf":
        return None
    value = float(np.median(limit[()])) if 0 < (limit.size or 0) <= _MOST_LIMITS else math.nan
    return value if math.isfinite(value) else None


def _rejected(mask: Any, window: Box) -> np.ndarray:
    shape = (math.prod(mask.shape[:-2]), *(part.stop - part.start for part in window))
    require_room(math.prod(shape) * (mask.dtype.itemsize + 9), mask.name, "Set `region`.")
    bits = _REJECTED & ~_CXI_HAS_SIGNAL if mask.name.endswith("/mask") else _REJECTED
    return (mask[(..., *window)].astype(np.uint32) & bits != 0).reshape(shape)
