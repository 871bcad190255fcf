"""Users' own code, named on the command line or in a config."""

import importlib
import importlib.util
import sys
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

import torchpr as pr
from torchpr.running.seeds import seed_for

SOLVER_CLASSES = {  # our own, which need no import path
    name: kind
    for name, kind in sorted(vars(pr).items())
    if isinstance(kind, type) and issubclass(kind, pr.Solver) and kind is not pr.Solver
}


def import_object(path: str) -> Any:
    """The object named by `package.module:Name` or `folder/file.py:Name`. This runs the module.

    A module in the current folder is found too, as it is by `python -m`.
    """
    where, _, name = path.rpartition(":")
    if not (where and all(part.isidentifier() for part in name.split("."))):
        raise ValueError(f"{path!r} is no import path; write package.module:Name or file.py:Name")
    try:
        module = _file(Path(where)) if where.lower().endswith(".py") else _module(where)
    except (ImportError, SyntaxError) as error:
        raise ValueError(f"cannot import {path}: {error}") from None
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        raise ValueError(f"cannot import {path}: {where} defines no {name}") from None


def located(path: str, folder: Path) -> str:
    """The import path, with a file that it names taken as relative to `folder`."""
    where, _, name = path.rpartition(":")
    if not where.lower().endswith(".py"):
        return path
    return f"{(folder / Path(where).expanduser()).resolve()}:{name}"


def source_file(path: str, folder: Path) -> Path | None:
    """The file of the user's code that an import path names. None for torchpr's own code."""
    where = located(path, folder).rpartition(":")[0]
    if where.lower().endswith(".py"):
        return Path(where)
    ours = where.partition(".")[0] == "torchpr"
    file = None if ours else getattr(sys.modules.get(where), "__file__", None)
    return None if file is None else Path(file)


def call(path: str, *arguments: Any, **options: Any) -> Any:
    """Call the user's function or class, with a plain message if it takes other arguments."""
    function = import_object(path)
    try:
        return function(*arguments, **options)
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:  # from within the user's code
            raise
        raise ValueError(f"cannot call {path}: {error}") from None


def _module(name: str) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise ImportError(f"{name} is neither a module's name nor a .py file")
    _search(Path.cwd())
    return importlib.import_module(name)


def _file(path: Path) -> ModuleType:
    path = path.expanduser().resolve()
    name = f"_torchpr_user_{seed_for(str(path)):x}"  # its own could hide an installed module
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        if not path.is_file() or spec is None or spec.loader is None:
            raise ImportError(f"there is no file {path}")
        _search(path.parent)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _search(folder: Path) -> None:
    """Let the user's modules import their neighbours, after all that is installed."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
