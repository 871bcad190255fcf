"""The settings that the file of the frames supplies, beneath those that the user gives."""

from collections.abc import Iterator, Sequence
from typing import Any

from torchpr.experiment.auto import setting, with_unknown
from torchpr.io.geometry import Geometry
from torchpr.io.geometry.wavelength import electron_voltage
from torchpr.io.units import format_length
from torchpr.running.config import with_setting

_LENGTHS = {"wavelength", "pixel", "distance", "height", "step"}
_ELECTRONS = "electron_ptychography"


def merged(geometry: Geometry, given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """All the settings, and those among them that came from the file, by their dotted names."""
    if not all(isinstance(given.get(name) or {}, dict) for name in ("instrument", "frames")):
        return given, {}
    kind = str(setting(given, ["instrument", "kind"]) or _kind(geometry)).lower()
    values, taken = with_setting(given, ["instrument", "kind"], kind), {}
    for name, value in _offers(geometry, kind, given):
        *group, key = path = name.split(".")
        present = setting(values, group)
        if value is not None and (
            present is None or (isinstance(present, dict) and key not in present)
        ):
            values, taken[name] = with_setting(values, path, value), value
    return _with_defaults(values, given.get("instrument") or {}), taken


def described(taken: dict[str, Any]) -> list[str]:
    """One line for each setting."""
    lines = []
    for name, value in taken.items():
        parts = value if isinstance(value, list) else [value]
        if name.rpartition(".")[2] in _LENGTHS:
            value = " by ".join(p if isinstance(p, str) else format_length(p) for p in parts)
        elif isinstance(value, list | dict):
            value = value["key"] if isinstance(value, dict) else f"[{', '.join(parts)}]"
        lines.append(f"  {name.removeprefix('instrument.'):<19} {value}")
    return lines


def readings(geometry: Geometry) -> dict[str, Any]:
    """What the file says of its valid pixels, which `frames.file_mask` follows."""
    facts = {"mask": ", ".join(geometry.masks)}
    if geometry.saturation is not None:
        facts["saturation"] = f"above {geometry.saturation:.10g}"
    return {name: fact for name, fact in facts.items() if fact}


def _kind(geometry: Geometry) -> str:
    if geometry.microscope:
        in_focus = geometry.pixel and not geometry.raster and geometry.standard != "MRC"
        return "holography" if in_focus else _ELECTRONS
    if geometry.height:
        return "fourier_ptychography"
    return "diffraction" if geometry.frames == 1 else "ptychography"


def _offers(geometry: Geometry, kind: object, given: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """What the file knows, under the names that this kind of instrument has for it."""
    pixel = _one_or_pair(geometry.pixel)
    if kind == _ELECTRONS:
        yield from _of_electrons(geometry, given)
    else:
        yield "instrument.wavelength", geometry.wavelength
    if geometry.microscope:  # whose pixel is that of an image, and no detector's pitch
        yield "instrument.pixel", pixel if kind == "holography" else None
    elif kind in ("ptychography", "diffraction", "bragg") and not geometry.height:
        yield from {"instrument.distance": geometry.distance, "instrument.pixel": pixel}.items()
    if kind == "ptychography" and not geometry.height:
        yield from _coordinates(geometry, "positions", given)
        reshaped = any(
            setting(given, ["frames", name]) not in (None, 1) for name in ("region", "binning")
        )
        if geometry.probe and not reshaped:
            yield "instrument.probe", {"key": geometry.probe}
    if kind == "fourier_ptychography" and geometry.height:
        yield from {"instrument.height": geometry.height, "instrument.pixel": pixel}.items()
        yield "instrument.na", geometry.na
        if setting(given, ["instrument", "grid"]) is None:
            yield from _coordinates(geometry, "leds", given)
    yield "frames.values", "amplitude" if geometry.amplitudes else None
    yield "frames.dark", geometry.dark and {"key": geometry.dark}


def _of_electrons(geometry: Geometry, given: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    volts = geometry.wavelength and electron_voltage(geometry.wavelength)
    yield "instrument.voltage", volts and f"{volts / 1e3:.6g} kV"
    own = setting(given, ["instrument", "positions"])
    if geometry.microscope:
        yield "instrument.pixel", _one_or_pair(geometry.microscope.diffraction)
        if not (setting(own, ["file"]) or setting(own, ["key"])):
            yield "instrument.positions.step", _one_or_pair(geometry.microscope.step)
        return
    if geometry.pixel and geometry.distance:
        angles = [f"{1e3 * pitch / geometry.distance:.7g} mrad" for pitch in geometry.pixel]
        yield "instrument.pixel", _one_or_pair(angles)
    yield from _coordinates(geometry, "positions", given)


def _one_or_pair(pair: Sequence[Any] | None) -> Any:
    return pair and (pair[0] if len(set(pair)) == 1 else list(pair))


def _coordinates(
    geometry: Geometry, group: str, given: dict[str, Any]
) -> Iterator[tuple[str, Any]]:
    """The file's unit and axes describe its own positions, and no others."""
    own = setting(given, ["instrument", group])
    file, key, axes = (setting(own, [name]) for name in ("file", "key", "axes"))
    if setting(own, ["step"]) is not None:
        return
    if geometry.positions and file is None and key in (None, geometry.positions):
        yield f"instrument.{group}.key", geometry.positions
        yield f"instrument.{group}.unit", geometry.unit
        if axes is None:
            yield f"instrument.{group}.axes", geometry.axes
            yield f"instrument.{group}.rotation", geometry.rotation or None


def _with_defaults(values: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """No standard records the regime, the beam's place or its focus: the frames must show them."""
    instrument, find = dict(values["instrument"]), values.get("find") or []
    kind, centre = instrument["kind"], setting(values, ["frames", "center"])
    unknowns = []
    if kind == "ptychography":
        if not given.get("probe"):
            instrument.setdefault("refine", ["probe", "positions"])
        if "regime" not in given and "regime" not in find:
            if given.get("focus_distance") or "focus_distance" in find:
                instrument["regime"] = "near"
            elif "centered" in given or given.get("defocus") or "defocus" in find or centre:
                instrument["regime"] = "far"
            else:
                unknowns.append("regime")
    if kind == "fourier_ptychography" and "wavelength" not in given:
        instrument.setdefault("refine", ["pupil", "gains"])
    far = kind in ("ptychography", "diffraction") and instrument.get("regime") != "near"
    if far and "centered" not in given:
        unknowns += (
            ["centered", "center"] if "center" not in (values.get("frames") or {}) else ["centered"]
        )
        if kind == "ptychography" and not instrument.get("probe") and "defocus" not in given:
            unknowns.append("defocus")
    values = values | {"instrument": instrument}
    for name in unknowns:
        values = with_unknown(values, name)
    return values
