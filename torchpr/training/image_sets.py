"""Sets of grey images, from a folder, a torchvision dataset or the package."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torchvision
from PIL import Image
from torch import Tensor
from torchvision.transforms import v2

from torchpr.io.images import SAMPLE, SUFFIXES, read_image
from torchpr.running.config import suggest

Note = Callable[[str], None]


class ImageSet(NamedTuple):
    """Images by position. `read` gives (1, H, W) in [0, 1]."""

    source: str
    names: Sequence[str]
    read: Callable[[int], Tensor]


def folder_images(folder: str | Path, note: Note) -> ImageSet:
    """The pictures in a folder and those below it, in the order of their names."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        problem = "is a file" if folder.exists() else "does not exist"
        raise ValueError(f"{folder} {problem}; give a folder of images")
    names = sorted(path.relative_to(folder).as_posix() for path in _visible_files(folder))
    if strays := [name for name in names if not _is_picture(name)]:
        note(f"Skipping files in {folder} that are not images: {listing(strays)}")
    names = [name for name in names if _is_picture(name)]
    if not names:
        raise ValueError(f"{folder} holds no images ({', '.join(sorted(SUFFIXES))})")
    return ImageSet(str(folder), names, partial(_read_file, [folder / name for name in names]))


def dataset_images(name: str, root: str | None, options: Mapping[str, Any]) -> ImageSet:
    """The images of `torchvision.datasets.<name>(root, **options)`."""
    kinds = {
        key.lower(): kind
        for key, kind in vars(torchvision.datasets).items()
        if isinstance(kind, type) and issubclass(kind, torchvision.datasets.VisionDataset)
    }
    if name.lower() not in kinds:
        raise ValueError(f"torchvision has no dataset {name!r}; {suggest(name, kinds)}")
    kind = kinds[name.lower()]
    if "root" in inspect.signature(kind).parameters or issubclass(kind, torchvision.datasets.MNIST):
        if root is None:
            raise ValueError(f"{name} needs data.folder, the folder that it is kept in")
        options = {"root": str(Path(root).expanduser()), **options}
    try:
        dataset = kind(**options)
    except (TypeError, RuntimeError, ImportError) as error:
        raise ValueError(
            f"cannot open {name}: {error} (its arguments go in data.options)"
        ) from None
    return ImageSet(
        name, [f"{name}[{i}]" for i in range(len(dataset))], partial(_read_sample, dataset)
    )


def sample_images() -> ImageSet:
    """The package's photograph, cut into 16 tiles of 64×64."""
    tiles = read_image(SAMPLE, grey=True)[0].unfold(0, 64, 64).unfold(1, 64, 64).flatten(0, 1)
    return ImageSet(
        "the sample", [f"tile {i}" for i in range(16)], list(tiles[:, None]).__getitem__
    )


def listing(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def _read_file(paths: Sequence[Path], position: int) -> Tensor:
    return read_image(paths[position], grey=True)


def _read_sample(dataset: Any, position: int) -> Tensor:
    sample = dataset[position]
    image = sample[0] if isinstance(sample, tuple) else sample
    if isinstance(image, Image.Image):
        image = image.convert("L")
    image = v2.functional.to_dtype(v2.functional.to_image(image), torch.float32, scale=True)
    return v2.functional.rgb_to_grayscale(image).as_subclass(Tensor)


def _is_picture(name: str) -> bool:
    return Path(name).suffix.lower() in SUFFIXES


def _visible_files(folder: Path) -> list[Path]:
    files, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in seen:  # a link that leads back
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files += [Path(parent, name) for name in names if not name.startswith(".")]
    return files
