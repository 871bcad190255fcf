"""The sample in a CXI or NeXus file: the motors that scan it, and how it faces the beam."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchpr.io.formats.hdf5_detector import groups_of_class, text_in, unit_of
from torchpr.io.formats.stored import Catalog
from torchpr.io.geometry.record import (
    TILT,
    check_angle,
    datasets,
    members,
    not_modelled,
    numbers_in,
)
from torchpr.io.geometry.transformations import Chain, Link, chain_of, vector_of

_AT_REST = 0.02  # of the longest travel: a motor that moves less shows its encoder's noise
_IN_PROJECTION = "The result is the sample as the beam sees it, and only if the sample is thin."


class Stage(NamedTuple):
    """The keys of the sample's positions, in one table or apart, and the direction of two."""

    keys: list[str]
    motions: np.ndarray


def read_stage(entry: Any, detectors: list[Any], catalog: Catalog) -> Stage | None:
    samples, data = groups_of_class(entry, "NXsample"), groups_of_class(entry, "NXdata")
    geometries, chains = members(samples, "NXgeometry"), _chains(samples)
    _check_facing(samples, geometries, chains)
    for table in datasets([*geometries, *data, *detectors], "translation"):
        if table.name[1:] in catalog and table.ndim > 1 and table.size > 3:
            _check_depth(table)
            return Stage([table.name[1:]], np.eye(2, 3))
    links = {link.dataset: link for chain in chains for link in chain.links}
    moving = [link for link in links.values() if not link.rotates and link.values.size > 1]
    if len(moving) > 1:
        return _from_motors(moving)
    for group in [*members(samples, "NXtransformations"), *data, *samples]:
        motors = datasets([group], "x", "y")
        if len(motors) == 2 and motors[0].size > 1:
            given = zip(map(vector_of, motors), np.eye(2, 3), strict=True)
            motions = [usual if vector is None else vector for vector, usual in given]
            return Stage([motor.name[1:] for motor in motors], np.array(motions))
    return None


def _chains(samples: list[Any]) -> list[Chain]:
    """The sample's own chain. If it names none, that of each of its motors."""
    if placed := [each for each in samples if text_in(each, "depends_on") not in ("", ".")]:
        return [chain_of(placed[0])]
    motors = [
        motor
        for group in members(samples, "NXtransformations")
        for motor in datasets([group], *group)
        if not motor.name.endswith(("_end", "_increment_set"))
    ]
    return [chain_of(motor) for motor in motors]


def _from_motors(motors: list[Link]) -> Stage | None:
    """The two motors that move the sample across the beam, the more horizontal one first."""
    motors = sorted(motors, key=lambda link: -link.travel * np.hypot(*link.direction[:2]))
    pair, least = motors[:2], _AT_REST * motors[0].travel
    for other in (link for link in motors[2:] if link.travel > least):
        if np.hypot(*other.direction[:2]) * other.travel > least:
            names = ", ".join(link.name for link in motors[:2])
            advice = "Add the motors up in a table, and give that as instrument.positions."
            not_modelled(other.dataset, f"moves across the beam, as do {names}", advice)
            return None
        not_modelled(other.dataset, "moves the sample along the beam during the scan")
    pair.sort(key=lambda link: abs(link.direction[1]) - abs(link.direction[0]))
    motions = np.array([link.direction for link in pair])
    across = motions[:, :2] @ motions[:, :2].T
    if np.abs(np.diag(across) - 1).max() > math.sin(TILT) ** 2 or abs(across[0, 1]) > _AT_REST:
        advice = "Their travel is used as it is. Give instrument.positions as the beam sees them."
        what = f"and {pair[1].name} are not square to the beam and to each other"
        not_modelled(pair[0].dataset, what, advice)
    return Stage([link.name[1:] for link in pair], motions)


def _check_facing(samples: list[Any], geometries: list[Any], chains: list[Chain]) -> None:
    for stored in datasets(geometries, "orientation", "surface_normal"):
        values = numbers_in(stored)
        if stored.name.endswith("normal") and values.size % 3 == 0:
            _check_normals(stored, values.reshape(-1, 3))
        elif values.size % (width := 9 if values.shape[-2:] == (3, 3) else 6) == 0:
            axes = values.reshape(-1, width)  # the sample's own x and y
            _check_normals(stored, np.cross(axes[:, :3], axes[:, 3:6]))
    for chain in chains:
        if rotations := [link for link in chain.links if link.rotates and link.values.any()]:
            _check_normals(rotations[0].dataset, chain.turn[None, :, 2], f" ({chain.rotations()})")
    chained = [link.dataset for chain in chains for link in chain.links]
    for angle in datasets(samples, "rotation_angle"):
        if angle not in chained:
            check_angle(angle, "the sample is turned", _IN_PROJECTION)


def _check_normals(source: Any, normals: np.ndarray, detail: str = "") -> None:
    tilt = np.nan_to_num(np.arctan2(np.hypot(*normals.T[:2]), np.abs(normals[:, 2]))).max()
    if tilt > TILT:
        what = f"says that the sample is tilted by {math.degrees(tilt):.3g}°{detail}"
        not_modelled(source, what, _IN_PROJECTION)


def _check_depth(table: Any) -> None:
    values = numbers_in(table)
    values = values.reshape(-1, 3) if values.shape[-1] == 3 else values.T
    known = values[np.isfinite(values).all(axis=-1)]
    if values.shape[1:] == (3,) and len(known):
        *across, along = np.ptp(known, axis=0)
        if along > math.tan(TILT) * max(across):
            travel = f"{along:.3g} {unit_of(table) or 'm'}"
            not_modelled(
                table, f"moves the sample by {travel} along the beam", "Only x and y are used."
            )
