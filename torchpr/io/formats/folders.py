"""A folder of numbered images, or of the files of one OME set, as one stack."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpr.io.formats.names import in_order
from torchpr.io.formats.pictures import PICTURE_SUFFIXES, open_picture
from torchpr.io.formats.stored import Catalog, Refusal, Stored, explained, paged
from torchpr.io.formats.tiff import TIFF_SUFFIXES, ome_set, open_tiff

_SUFFIXES = (*TIFF_SUFFIXES, *PICTURE_SUFFIXES)


@contextmanager
def open_folder(folder: Path, pattern: str | None) -> Iterator[Catalog]:
    """List the images of a folder; `pattern` picks among them."""
    files = sorted(
        file
        for file in folder.iterdir()
        if file.suffix.lower() in _SUFFIXES
        and not file.name.startswith(".")
        and Path(file.name.lower()).match((pattern or "*").lower())
    )
    if not files:
        matching = f" matching {pattern!r}" if pattern else ""
        raise Refusal(f"{folder} holds no images{matching} ({' '.join(_SUFFIXES)}).")
    if _is_one_set(files, chosen=pattern is not None):
        with explained(files[0]), open_tiff(files[0]) as catalog:
            yield catalog
    else:
        yield {"": _one_frame_each(in_order(files))}


def _is_one_set(files: list[Path], *, chosen: bool) -> bool:
    if files[0].suffix.lower() not in TIFF_SUFFIXES:
        return False
    with explained(files[0]):
        members, names = ome_set(files[0]), {file.name for file in files}
    return names == members if chosen else names <= members


def _one_frame_each(files: list[Path]) -> Stored:
    with explained(files[0]), _open(files[0]) as catalog:
        first = next(iter(catalog.values()))
    colour = first.colour_axis is not None

    def page(number: int) -> np.ndarray:
        with explained(files[number]), _open(files[number]) as catalog:
            shapes = [item.shape for item in catalog.values()]
            if shapes != [first.shape] or len(first.shape) != 2 + colour:
                raise Refusal(
                    f"{files[number]} has shape {shapes[0]}, but each image in the folder must be "
                    f"one frame of shape {first.shape[-2 - colour :]}, like {files[0].name}."
                )
            if catalog[""].coverage():
                raise Refusal(f"{files[number]} has a header, but its pixels were never written.")
            return catalog[""].load()

    stack = paged((len(files), *first.shape), first.kind, page, len(first.shape))
    colour_axis = None if first.colour_axis is None else first.colour_axis + 1
    return replace(stack, frames_first="fixed", colour_axis=colour_axis, bayer=first.bayer)


def _open(file: Path) -> AbstractContextManager[Catalog]:
    is_tiff = file.suffix.lower() in TIFF_SUFFIXES
    return open_tiff(file, alone=True) if is_tiff else open_picture(file)
