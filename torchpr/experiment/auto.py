"""The value `auto`, which is short for naming a setting in the config's `find` list."""

from typing import Any, Literal, get_args

from torchpr.running.config import with_setting, without_setting

Unknown = Literal[
    "regime", "centered", "center", "axes", "rotation", "distance", "focus_distance", "defocus"
]

_COORDINATES = ("positions", "leds", "grid")
_PLACES = {name: [["instrument", name]] for name in get_args(Unknown)} | {
    "center": [["frames", "center"]],
    "axes": [["instrument", group, "axes"] for group in _COORDINATES],
    "rotation": [["instrument", group, "rotation"] for group in _COORDINATES],
}


def setting(values: Any, path: list[str]) -> Any:
    """The value at `path` among nested settings, or None."""
    for key in path:
        values = values.get(key) if isinstance(values, dict) else None
    return values


def expand_auto(values: dict[str, Any]) -> dict[str, Any]:
    """Take each `auto` out, and add its name to `find`."""
    for name, paths in _PLACES.items():
        for path in paths:
            if str(setting(values, path)).lower() == "auto":
                values = with_unknown(without_setting(values, path), name)
    return values


def with_unknown(values: dict[str, Any], name: str) -> dict[str, Any]:
    find = values.get("find") or []
    return values | {"find": [*find, name] if isinstance(find, list) else find}


def with_stand_ins(values: dict[str, Any]) -> dict[str, Any]:
    """Give a value to each required setting that is still to be found. 0 is no distance."""
    find = values.get("find")
    if not isinstance(find, list):
        return values
    cone = "focus_distance" in find or setting(values, _PLACES["focus_distance"][0])
    stand_ins = {"regime": "near" if cone else "far", "centered": True, "distance": 0.0}
    for name, value in stand_ins.items():
        if name in find and setting(values, _PLACES[name][0]) is None:
            values = with_setting(values, _PLACES[name][0], value)
    return values
