"""Settings from a YAML file and the command line, validated by pydantic.

>>> class Solver(Settings):
...     tol: float = 1e-6
>>> class Run(Config):
...     solver: Solver = Solver()
>>> load_config(Run, None, ["solver.tol=1e-3"])
Run(version=1, solver=Solver(tol=0.001))
>>> load_config(Run, None, ["solver.toll=1e-3"])
Traceback (most recent call last):
ValueError: settings: solver: unknown key 'toll'; did you mean 'tol'?
"""

import difflib
import os
import reprlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeVar, Union, get_args, get_origin

import pydantic

from torchpr.io.yaml_files import format_yaml, parse_yaml, read_yaml

LARGEST_COUNT = 10**12  # more steps than any run takes, and far from overflowing 64 bits
LARGEST_NUMBER = 1e30  # for a setting that goes into single precision, which ends at 3e38
_DEEPEST = 32  # levels of settings; ours have four
_PACKAGE = Path(__file__).parents[1]
# A wheel carries configs/ inside the package; a checkout has it alongside.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


class Settings(pydantic.BaseModel):
    """A group of settings. It refuses unknown keys, NaN, infinity and absurd counts."""

    model_config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        known = {field.alias or name: field for name, field in cls.model_fields.items()}
        for key, value in values.items():
            if key not in known:
                raise ValueError(f"unknown key {key!r}; {suggest(str(key), known)}")
            if isinstance(value, bool) and known[key].annotation in _NUMBERS:
                raise ValueError(f"{key} should be a number, not {str(value).lower()}")
        return {key: _as_spelled(value, known[key].annotation) for key, value in values.items()}

    @pydantic.model_validator(mode="after")
    def _check_sizes(self) -> "Settings":
        for key, value in self:
            if key != "seed" and _too_large(value):
                raise ValueError(f"{key} should be at most 10^12 in size (got {_brief(value)})")
        return self


def _too_large(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_too_large, value))
    return isinstance(value, int) and abs(value) > LARGEST_COUNT


def _brief(value: Any) -> str:
    try:
        return reprlib.repr(value)
    except ValueError:  # Python refuses to spell out a number with thousands of digits
        return "a huge number"


_NUMBERS = (int, float, int | None, float | None)


class Config(Settings):
    """The top level of a config file. A file without `version` is of version 1."""

    NEWEST_VERSION: ClassVar[int] = 1

    version: int = pydantic.Field(default=1, ge=1)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_version(cls, values: Any) -> Any:
        # Runs before the check of keys, which a newer file would fail for the wrong reason.
        version = str(values.get("version", 1)) if isinstance(values, dict) else ""
        if version.replace(".", "", 1).isdecimal() and float(version) > cls.NEWEST_VERSION:
            raise ValueError(
                f"this config has version {version}, and this torchpr reads up to version "
                f"{cls.NEWEST_VERSION}; upgrade torchpr"
            )
        return values

    def to_yaml(self) -> str:
        """Every setting, defaults included, as text that `load_config` reads back."""
        return format_yaml(self.model_dump(mode="json", by_alias=True))


ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | None
ConfigType = TypeVar("ConfigType", bound=Config)
SettingsType = TypeVar("SettingsType", bound=Settings)


def load_config(
    kind: type[ConfigType],
    source: ConfigSource,
    overrides: Iterable[str] = (),
    *,
    folder: str = "",
) -> ConfigType:
    """Read a config, apply `key.sub=value` overrides and validate the result.

    `source` is a YAML file, the name of one shipped in `configs/<folder>`, the settings
    themselves, or None for defaults.
    """
    return validated(kind, read_settings(source, overrides, folder=folder), origin_of(source))


def read_settings(
    source: ConfigSource, overrides: Iterable[str] = (), *, folder: str = ""
) -> dict[str, Any]:
    """The settings as they are written, with the overrides applied."""
    if isinstance(source, str | os.PathLike):
        values = read_yaml(find_config(source, folder=folder))
    elif source is None or isinstance(source, Mapping):
        values = _as_in_yaml(source or {})
    else:
        raise TypeError(f"config must be a path or a dict, not {type(source).__name__}")
    for override in overrides:
        values = _overridden(values, override)
    return values


def validated(kind: type[SettingsType], values: dict[str, Any], origin: object) -> SettingsType:
    """These settings, checked. An error names `origin` and each setting at fault."""
    try:
        return kind.model_validate(values)
    except pydantic.ValidationError as error:
        problems = "; ".join(_describe(problem) for problem in error.errors()[:8])
        raise ValueError(f"{origin}: {problems}") from None


def origin_of(source: ConfigSource) -> str:
    """What to call a config in an error."""
    return str(source) if isinstance(source, str | os.PathLike) else "settings"


def folder_of(source: ConfigSource, *, folder: str = "") -> Path:
    """Where the files that a config names are sought: beside the user's file, or else here."""
    if not isinstance(source, str | os.PathLike):
        return Path()
    path = find_config(source, folder=folder)
    return Path() if path in shipped_configs(folder).values() else path.parent


def find_config(source: str | os.PathLike[str], *, folder: str = "") -> Path:
    """The file `source` if there is one, otherwise the shipped config of that name."""
    path = Path(source).expanduser()
    if path.exists() and not path.is_dir():
        return path
    shipped = shipped_configs(folder)
    name = str(source).lower().removesuffix(".yaml")
    if name in shipped:
        return shipped[name]
    raise ValueError(
        f"{source} is neither a file nor a shipped config (those are: {', '.join(shipped)})"
    )


def shipped_configs(folder: str = "") -> dict[str, Path]:
    """The configs in `configs/<folder>`, by name."""
    return {path.stem: path for path in sorted((SHIPPED / folder).glob("*.yaml"))}


def suggest(word: str, known: Iterable[str]) -> str:
    """Name the nearest of `known`, and list them all if none is near."""
    known = list(known)
    if near := difflib.get_close_matches(word.lower(), known, n=1):
        return f"did you mean {near[0]!r}?"
    return f"choose from {', '.join(known)}"


def _as_in_yaml(value: Any, depth: int = 0) -> Any:
    """A copy of settings from a script, with the types that a file would have given them."""
    if depth > _DEEPEST:
        raise ValueError("settings: they are nested too deeply, or hold themselves")
    if isinstance(value, Mapping):  # `options` go to the user's own code as they are
        return {k: v if k == "options" else _as_in_yaml(v, depth + 1) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_as_in_yaml(each, depth + 1) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if getattr(value, "ndim", 2) < 2 else value  # of NumPy or PyTorch


def _as_spelled(value: Any, annotation: Any) -> Any:
    """The choice that `value` names in any letter case, or else `value` itself."""
    if isinstance(value, str):
        forms = (
            [annotation, *get_args(annotation)] if get_origin(annotation) is Union else [annotation]
        )
        choices = [c for form in forms if get_origin(form) is Literal for c in get_args(form)]
        same = [c for c in choices if isinstance(c, str) and c.lower() == value.lower()]
        return same[0] if len(same) == 1 else value
    return value


def _overridden(values: dict[str, Any], override: str) -> dict[str, Any]:
    key, equals, text = override.partition("=")
    origin = f"--set {override if override.isprintable() else repr(override)}"
    path = [part.strip() for part in key.split(".")]
    if not equals or not all(path):
        raise ValueError(f"{origin}: write KEY=VALUE, as in --set solver.tol=1e-3")
    # Only lists, groups and quoted text need parsing: `#` and `: ` may be part of a file name.
    plain = not text.lstrip().startswith(("[", "{", "'", '"'))
    is_text = plain and any(mark in text for mark in "#:*&!%@`|>")
    return with_setting(values, path, text if is_text else parse_yaml(text, origin))


def with_setting(group: Any, path: list[str], value: Any) -> dict[str, Any]:
    """A copy of `group` with `value` at `path`; a copy, as YAML anchors share their groups."""
    group = group if isinstance(group, dict) else {}
    key, *rest = path
    return {**group, key: with_setting(group.get(key), rest, value) if rest else value}


def without_setting(group: dict[str, Any], path: list[str]) -> dict[str, Any]:
    """A copy of `group` without the setting at `path`."""
    key, *rest = path
    if rest:
        return {**group, key: without_setting(group[key], rest)}
    return {name: value for name, value in group.items() if name != key}


def _blank(value: Any) -> bool:
    return value is None or (isinstance(value, list) and len(value) == 1 and value[0] is None)


def _describe(problem: Mapping[str, Any]) -> str:
    if problem["type"] == "value_error":
        message = problem["msg"].removeprefix("Value error, ")
    elif problem["type"] == "missing" or _blank(problem["input"]):
        message = "this setting is required"
    else:
        wanted = problem["msg"].removeprefix("Input ")
        if problem["type"] == "model_type":
            wanted = "should be a group of `key: value` settings"
        message = f"{wanted} (got {_brief(problem['input'])})"
    place = ".".join(map(str, problem["loc"]))
    return f"{place}: {message}" if place else message
