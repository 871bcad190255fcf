"""What a resumed run must share with its beginning: the settings, and the files that they name."""

import hashlib
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from torchpr.experiment.instruments.values import Files, Source
from torchpr.io.arrays import read_array
from torchpr.running.imports import source_file

_CODE = ("factory", "design")  # the settings that can name the user's code
_BLOCK = 2**20  # bytes that are read at a time


def flatten(config: BaseModel) -> dict[str, Any]:
    """Every setting by its dotted name."""
    flat = {}
    for name, value in config.model_dump(mode="json").items():
        group = {f"{name}.{k}": v for k, v in value.items()} if isinstance(value, dict) else None
        flat.update(group or {name: value})
    return flat


def changed_settings(then: BaseModel, now: BaseModel, free: Collection[str]) -> list[str]:
    """A phrase for each difference, but in the settings or sections that are `free` to change."""
    old, new = flatten(then), flatten(now)
    return [
        f"{key} was {old.get(key)} and is now {new.get(key)}"
        for key in new | old
        if key not in free and key.partition(".")[0] not in free and old.get(key) != new.get(key)
    ]


def changed_contents(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """A phrase for each checksum that differs. Runs of release 0.2 stored fewer."""
    return [f"the contents of {name} have changed" for name in then if then[name] != now.get(name)]


def named_files(config: BaseModel, files: Files) -> list[Path]:
    """Every file that these settings name."""
    return [path for _, path, _ in _named(config, files)]


def checksums(config: BaseModel, files: Files) -> dict[str, str]:
    """Of what each setting names: a file, a folder, or arrays in the file of the frames."""
    return {
        name: _arrays_checksum(path, keys) if keys else file_checksum(path)
        for name, path, keys in _named(config, files)
    }


def file_checksum(path: Path) -> str:
    """Of a file, or of the files in a folder."""
    digest = hashlib.sha256()
    for each in sorted(path.glob("[!.]*")) if path.is_dir() else [path]:
        if each.is_file():
            with each.open("rb") as file:
                while block := file.read(_BLOCK):
                    digest.update(block)
    return digest.hexdigest()


def _arrays_checksum(path: Path, keys: list[str]) -> str:
    return hashlib.sha256(
        b"".join(read_array(path, key).values.tobytes() for key in keys)
    ).hexdigest()


def _named(
    settings: BaseModel, files: Files, prefix: str = ""
) -> Iterator[tuple[str, Path, list[str]]]:
    """Each setting's name, its file, and its keys if that is the file of the frames."""
    for key, value in settings:
        name = f"{prefix}{key}"
        if isinstance(value, Source):
            if value.file is not None or (value.key and files.frames):
                path = value.path(files)
                keys = [value.key] if isinstance(value.key, str) else value.key or []
                yield name, path, keys if path == files.frames else []
        elif isinstance(value, BaseModel):
            yield from _named(value, files, f"{name}.")
        elif key in _CODE and isinstance(value, str):
            if code := source_file(value, files.folder):
                yield name, code, []
        elif key == "options":
            yield from ((name, path, []) for name, path in _files_among(value, name))


def _files_among(options: Any, name: str) -> Iterator[tuple[str, Path]]:
    """The arguments of the user's code that are names of files."""
    if isinstance(options, dict | list):
        for key, value in options.items() if isinstance(options, dict) else enumerate(options):
            yield from _files_among(value, f"{name}.{key}")
    elif isinstance(options, str | Path) and os.path.isfile(options):  # noqa: PTH113
        yield name, Path(options)  # pathlib's own test raises for a text that is too long
