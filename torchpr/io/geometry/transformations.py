"""NeXus's chains of translations and rotations, which place the sample and the detector.

Each link names in `depends_on` the one that carries it. So a link's `vector` is turned by every
rotation further along the chain.
"""

import posixpath
from typing import Any, NamedTuple

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from torchpr.io.formats.hdf5_detector import text_in, text_of, unit_of
from torchpr.io.geometry.record import not_modelled, numbers_in, radians_in
from torchpr.io.units import metres_in

_LONGEST = 100  # links in a chain
_STEADY = np.radians(0.1)  # the most that the readings of a rotation at rest may spread


class Link(NamedTuple):
    """One motor. `direction` is its axis in the laboratory's coordinates."""

    dataset: Any
    rotates: bool
    direction: np.ndarray
    values: np.ndarray  # in radians or metres; in the file's own unit, if that is unknown

    @property
    def name(self) -> str:
        return self.dataset.name

    @property
    def travel(self) -> float:
        return float(np.ptp(self.values))


class Chain(NamedTuple):
    """Where a chain of links puts a component."""

    links: list[Link]  # from the component outward
    turn: np.ndarray  # its axes, as columns
    place: np.ndarray  # of its origin, in metres

    def rotations(self) -> str:
        """Those that are not zero, in words."""
        angles = {link.name: np.median(link.values) for link in self.links if link.rotates}
        return ", ".join(f"{name} = {np.degrees(a):.4g}°" for name, a in angles.items() if a)


def chain_of(item: Any) -> Chain:
    """That of a component, which names its first link, or that which starts at the link `item`."""
    is_link = isinstance(item, h5py.Dataset)
    members = [item] if is_link else []
    while (item := _carrier(item)) is not None:
        if item in members or len(members) > _LONGEST:
            not_modelled(item, "depends on itself", "The chain is followed once.")
            break
        members.append(item)
    links: list[Link] = []
    turn, place = np.eye(3), np.zeros(3)
    for member in reversed(members):
        if (link := _link(member, turn)) is None:
            continue
        unit = text_of(member.attrs.get("offset_units", "" if link.rotates else unit_of(member)))
        offset = vector_of(member, "offset")
        place = place + (0 if offset is None else turn @ offset * (metres_in(unit) or 0))
        middle = np.median(link.values)
        if link.rotates:
            turn = Rotation.from_rotvec(middle * link.direction).as_matrix() @ turn
            if link.travel > _STEADY:
                through = f"{np.degrees(link.travel):.4g}°"
                advice = "Pick the frames of one angle with frames.subset."
                not_modelled(link.dataset, f"rotates through {through} during the scan", advice)
        else:
            place = place + middle * link.direction
        links.insert(0, link)
    return Chain(links, turn, place)


def vector_of(item: Any, name: str = "vector") -> np.ndarray | None:
    """An attribute of three finite numbers, not all zero."""
    vector = np.ravel(item.attrs.get(name, ()))
    usable = vector.size == 3 and vector.dtype.kind in "iuf" and np.isfinite(vector).all()
    return vector.astype(float) if usable and vector.any() else None


def _carrier(item: Any) -> Any:
    """The link that `item` depends on. A relative path starts at the group that holds the name."""
    if "depends_on" in item.attrs:
        group, path = item.parent, text_of(item.attrs["depends_on"]).strip()
    elif isinstance(item, h5py.Group):
        group, path = item, text_in(item, "depends_on")
    else:
        return None
    if path in ("", "."):
        return None
    for start in (group.name, "/"):  # some writers leave the first slash out
        carrier = item.file.get(posixpath.normpath(posixpath.join(start, path)))
        if carrier is not None:
            return carrier
    not_modelled(item, f"depends on {path}, which the file lacks", "Check the scan's `axes`.")
    return None


def _link(item: Any, turn: np.ndarray) -> Link | None:
    """None for an axis that stands for no motion, such as that of gravity."""
    dataset = item if isinstance(item, h5py.Dataset) else item.get("value")  # of an NXlog
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
        not_modelled(item, "is in a chain of transformations, but holds no numbers")
        return None
    kind = text_of(item.attrs.get("transformation_type", "")).strip().lower()
    unit, vector, values = unit_of(dataset), vector_of(item), numbers_in(dataset).ravel()
    values = values[np.isfinite(values)]
    rotates = kind == "rotation" or (not kind and bool(unit) and radians_in(unit) is not None)
    if not values.size or not (kind or unit or values.size > 1):
        return None
    scale = radians_in(unit) if rotates else metres_in(unit) or 1.0
    if vector is None or scale is None:
        if rotates and values.any():
            lack = "no `vector`" if vector is None else f"the unknown unit {unit!r}"
            not_modelled(item, f"is a rotation with {lack}")
        return None
    return Link(dataset, rotates, turn @ vector / np.linalg.norm(vector), values * scale)
