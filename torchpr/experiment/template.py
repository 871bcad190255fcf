"""A config to start from: what is known, what is guessed, and blanks for the rest."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchpr.io.formats.stored import Catalog
from torchpr.io.frames import FrameStack
from torchpr.io.units import format_length
from torchpr.io.yaml_files import format_yaml


class _Note(NamedTuple):
    """A value with a comment beside it."""

    value: Any
    comment: str


def _required(meaning: str) -> _Note:
    return _Note(None, f"required: {meaning}")


_WAVELENGTH = {"wavelength": _required("such as 532 nm")}
_BLANKS: dict[str, dict[str, Any]] = {
    "holography": _WAVELENGTH | {
        "pixel": _required("the pitch at the sample"),
        "distance": _required("sample to camera, one for each frame; auto for a single frame"),
    },
    "ptychography": _WAVELENGTH | {
        "pixel": _required("the detector's pitch"),
        "distance": _required("sample to detector; a cone beam needs focus_distance too"),
        "positions": _required("such as {file: scan.csv, unit: um, axes: auto}"),
        "regime": _Note("auto", "far or near"),
        "centered": _Note("auto", "far field only: whether the direct beam is mid-frame"),
        "refine": ["probe", "positions"],
    },
    "electron_ptychography": {
        "voltage": _required("such as 200 kV"),
        "convergence": _required("the semi-angle, such as 25 mrad"),
        "pixel": _Note(None, "such as 0.8 mrad or 0.03 1/Å; by default from the bright-field disc"),
        "defocus": _Note("auto", "positive in underfocus"),
        "positions": {"step": _required("such as 0.5 Å"), "rotation": _Note("auto", "degrees")},
        "modes": 4,
    },
    "fourier_ptychography": _WAVELENGTH | {
        "pixel": _required("the camera's pitch over the magnification"),
        "na": _required("the objective's numerical aperture"),
        "height": _required("LEDs to slide"),
        "grid": _required("such as {shape: [9, 9], pitch: 4 mm, order: raster, axes: auto}"),
        "refine": ["pupil", "gains"],
    },
    "wavefront": _WAVELENGTH | {
        "pixel": _required("the pitch at the sample"),
        "na": _required("the numerical aperture"),
        "medium_index": _Note(1.0, "of the immersion medium"),
        "planes": _required("the number of frames"),
        "step": _required("from one plane to the next"),
    },
    "bragg": {
        "energy": _required("such as 9 keV"),
        "pixel": _required("the detector's pitch"),
        "distance": _required("crystal to detector"),
        "delta": _required("the detector's angle in the horizontal plane, in degrees"),
        "gamma": _required("its elevation, in degrees"),
        "step": _required("the crystal's turn between frames, in degrees"),
        "axis": _Note("+y", "of that turn: y is up, and x is to the left as the beam sees it"),
    },
    "diffraction": {
        "centered": _Note("auto", "whether the direct beam is mid-frame"),
        "box": _required("[rows, columns] that hold the object, or else a `support` mask"),
    },
}  # fmt: skip
_LENGTHS = ("wavelength", "pixel", "distance", "height")
_FEW = 12  # frames: more than holography takes


def starting_config(
    values: dict[str, Any], catalog: Catalog, frames: FrameStack, guessed: set[str]
) -> str:
    """YAML for these frames, from the known settings. `guessed` are keys of `frames`."""
    shape, scan_shape = frames.shape, frames.scan_shape
    known = dict(values.get("instrument") or {})
    scans = [
        name
        for name, stored in catalog.items()
        if stored.shape in ((shape[0], 2), (shape[0], 3), (2, shape[0]))
    ]
    kind = known.get("kind") or ("holography" if shape[0] <= _FEW and not scans else "ptychography")
    if len(scan_shape) == 2 and not (scans or known):
        kind = "electron_ptychography"
    blanks = dict(_BLANKS.get(kind, {}))
    for name in blanks.keys() & _LENGTHS & catalog.keys():
        if (
            kind != "electron_ptychography"
            and math.prod(catalog[name].shape) == 1
            and not catalog[name].fault
        ):
            length = format_length(float(catalog[name].load().real.item()))
            blanks[name] = _Note(length, "from the file, taken as metres")
    if kind == "electron_ptychography":
        raster = known.pop("positions", None) or {}
        if "step" in raster or "positions" not in (values.get("instrument") or {}):
            raster = blanks["positions"] | raster
        if len(scan_shape) != 2 and not raster.keys() & {"shape", "key", "file"}:
            raster["shape"] = _required("[lines, positions in a line]")
        known["positions"] = raster
    elif "positions" in blanks and len(scans) == 1:
        in_pixels = re.search(r"px|pixel", scans[0], re.IGNORECASE)
        unit = _Note("pixel", "a guess") if in_pixels else _required("m, mm, um, nm or pixel")
        blanks["positions"] = {"key": _Note(scans[0], "a guess"), "unit": unit, "axes": "auto"}
    for given, instead in {"leds": "grid", "support": "box"}.items():
        if given in known:
            blanks.pop(instead, None)
    if known.get("regime") == "near":
        blanks.pop("centered", None)
    for name in known.keys() & _LENGTHS:
        if isinstance(known[name], float):
            known[name] = format_length(known[name])
    if not known.keys() & {"positions", "leds", "support", "box"}:
        known.pop("kind", None)
    others = "holography, ptychography, fourier_ptychography, diffraction, …"
    instrument = {"kind": _Note(kind, f"a guess: {others}"), **blanks} | known
    section = {
        k: _Note(v, "a guess") if k in guessed else v
        for k, v in (values.get("frames") or {}).items()
    }
    if "bad_pixels" in catalog and catalog["bad_pixels"].shape == tuple(shape[1:]):
        section.setdefault("bad_pixels", _Note({"key": "bad_pixels"}, "a guess"))
    if "defocus" in values.get("find", []) and "defocus" not in instrument:
        instrument["defocus"] = _Note("auto", "from the focus to the sample")
    if "center" in values.get("find", []):
        section["center"] = _Note("auto", "far field only: the direct beam's row and column")
    config = {"version": 1, "frames": section, "instrument": instrument}
    config |= {name: value for name, value in values.items() if name not in config}
    written = {"center", *(name for name, value in instrument.items() if isinstance(value, _Note))}
    config["find"] = [name for name in values.get("find", []) if name not in written]
    return "\n".join(_lines({name: value for name, value in config.items() if value})) + "\n"


def _lines(values: dict[str, Any], indent: str = "") -> Iterator[str]:
    for name, value in values.items():
        value, comment = value if isinstance(value, _Note) else (value, "")
        if isinstance(value, dict) and not comment:
            yield f"{indent}{name}:"
            yield from _lines(value, indent + "  ")
        else:
            line = f"{indent}{name}: {_inline(value)}"
            yield f"{line:<32} # {comment}" if comment else line.rstrip()


def _inline(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{name}: {_inline(item)}' for name, item in value.items())}}}"
    if isinstance(value, str) and not re.fullmatch(r"[-\w][-\w ./]*", value):
        return json.dumps(value)
    return "" if value is None else format_yaml({"a": value})[3:].strip()
