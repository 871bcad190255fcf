"""Which parts of an HDF5 dataset exist. For the rest, HDF5 returns zeros and says nothing."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from torchpr.io.formats.sizes import require_room
from torchpr.io.formats.stored import Box, Refusal, Written

Selection = list[np.ndarray]  # the indices along each axis

_CHUNKS_AT_ONCE = 4096  # along the first axis


class _Mapping(NamedTuple):
    """A part of a virtual dataset, and what its source holds of it, in the same shape."""

    target: Selection
    found: Written


def coverage(dataset: Any) -> Written | None:
    """What was written of `dataset`, or None if all of it was. A missing file is refused."""
    shape = dataset.shape
    if dataset.is_virtual:
        found = _merged(shape, list(_mappings(dataset)))
    elif dataset.external:
        _segments(dataset)
        return None
    elif not dataset.id.get_storage_size():
        found = _uniform(shape, False)
    elif dataset.chunks:
        grid = [-(-n // size) for n, size in zip(shape, dataset.chunks, strict=True)]
        if dataset.id.get_num_chunks() == math.prod(grid):
            return None
        require_room(math.prod(grid), f"the list of chunks of {dataset.name}", "Save it anew.")
        corners: list[tuple[int, ...]] = []
        dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        held = np.zeros(grid, bool)
        held[tuple((np.array(corners) // dataset.chunks).T)] = True
        found = Written.of_blocks(held, dataset.chunks, shape)
    else:
        return None
    return None if found.held.all() else found


def read_box(dataset: Any, box: Box | None = None) -> np.ndarray:
    """A part, or all. HDF5 takes kilobytes for each chunk of a read, so long reads are split."""
    box = tuple(slice(0, n) for n in dataset.shape) if box is None else box
    step = _CHUNKS_AT_ONCE * dataset.chunks[0] if dataset.chunks else None
    if step is None or box[0].stop - box[0].start <= step:
        return np.asarray(dataset[box])
    first, last = box[0].start, box[0].stop
    slabs = set(range(first // step, -(-last // step)))
    if dataset.id.get_num_chunks() < dataset.shape[0] // dataset.chunks[0]:  # some may be empty
        written = set()
        dataset.id.chunk_iter(lambda chunk: written.add(chunk.chunk_offset[0] // step))
        slabs &= written
    values = np.full([part.stop - part.start for part in box], dataset.fillvalue, dataset.dtype)
    for slab in slabs:
        start, stop = max(slab * step, first), min((slab + 1) * step, last)
        values[start - first : stop - first] = dataset[(slice(start, stop), *box[1:])]
    return values


def external_bytes(dataset: Any, offset: int, count: int) -> bytes:
    """Read from a dataset that is kept in raw files, which HDF5 seeks in the working folder."""
    pieces = []
    for path, start, size in _segments(dataset):
        if offset < size and count:
            with path.open("rb") as file:
                file.seek(start + offset)
                pieces.append(file.read(min(count, size - offset)))
            count -= len(pieces[-1])
        offset = max(offset - size, 0)
    return b"".join(pieces)


def _segments(dataset: Any) -> list[tuple[Path, int, int]]:
    segments, left = [], dataset.nbytes
    for name, start, size in dataset.external:
        if size := min(size, left):
            path = _locate(dataset, name)
            if (lacking := start + size - path.stat().st_size) > 0:
                raise Refusal(
                    f"{path}, which holds the numbers of {dataset.file.filename}, is "
                    f"{lacking:,} bytes short. Copy it again."
                )
            segments.append((path, start, size))
            left -= size
    return segments


def _locate(dataset: Any, name: str) -> Path:
    """The file that `dataset` refers to, sought where HDF5 seeks it."""
    own, path = Path(dataset.file.filename), Path(name)
    places = (own.parent / path.name, Path(path.name)) if path.is_absolute() else (path,)
    for place in [own] if name == "." else [own.parent / path, *places]:
        if place.is_file():
            return place
    raise Refusal(f"{own} needs {name}, which is missing.")


def _uniform(shape: tuple[int, ...], held: bool) -> Written:
    return Written(tuple(np.zeros(n, int) for n in shape), np.full((1,) * len(shape), held))


def _mappings(dataset: Any) -> Iterator[_Mapping]:
    known: dict[tuple[str, str], Written | None] = {}
    for space, file_name, name, source_space in dataset.virtual_sources():
        targets = [_selection(space, dataset.shape)]
        if "%b" in file_name + name:  # a pattern, with one source for each block
            *_, counts, block = space.get_regular_hyperslab()
            axis, whole = counts.index(h5py.h5s.UNLIMITED), targets.pop()
            for start in range(0, len(whole[axis]), block[axis]):
                part = whole[axis][start : start + block[axis]]
                targets.append([*whole[:axis], part, *whole[axis + 1 :]])
        for number, target in enumerate(targets):
            where = file_name.replace("%b", str(number)), name.replace("%b", str(number))
            if where not in known:
                known[where] = _source(dataset, *where)
            if (source := known[where]) is not None:
                yield _Mapping(target, _selected(source, source_space, tuple(map(len, target))))


def _source(dataset: Any, file_name: str, name: str) -> Written | None:
    """What a source holds, or None if its file lacks it."""
    path = _locate(dataset, file_name)
    with ExitStack() as stack:
        try:
            source = stack.enter_context(h5py.File(path, "r")).get(name)
        except OSError as error:
            raise Refusal(
                f"{path}, a source of {dataset.file.filename}, is damaged ({error})."
            ) from None
        if not isinstance(source, h5py.Dataset):
            return None
        return coverage(source) or _uniform(source.shape, True)


def _selection(space: Any, shape: tuple[int, ...]) -> Selection:
    """The indices that `space` selects. One without a limit is cut to `shape`."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return [np.arange(n) for n in shape]
    if space.is_regular_hyperslab():
        selection = []
        for start, stride, count, block, n in zip(
            *space.get_regular_hyperslab(), shape, strict=True
        ):
            endless = h5py.h5s.UNLIMITED in (count, block)
            count, block = (min(count, n), min(block, n)) if endless else (count, block)
            index = (start + stride * np.arange(count)[:, None] + np.arange(block)).ravel()
            selection.append(index[index < n] if endless else index)
        return selection
    blocks = space.get_select_hyper_blocklist().astype(int)
    selection = [
        np.unique(np.concatenate([np.arange(low, high + 1) for low, high in blocks[:, :, axis]]))
        for axis in range(len(shape))
    ]
    if math.prod(map(len, selection)) != space.get_select_npoints():
        raise Refusal(
            "A virtual dataset with a ragged source cannot be checked. Copy it to a plain one."
        )
    return selection


def _selected(source: Written, space: Any, shape: tuple[int, ...]) -> Written:
    """What `source` holds of the selection `space`, which fills a block of `shape`."""
    extent = tuple(map(len, source.cells))
    if space.get_select_type() == h5py.h5s.SEL_ALL and math.prod(extent) != math.prod(shape):
        return _uniform(shape, False)
    held = np.pad(source.held, (0, 1))  # one more cell, for what lies past the source's end
    cells = [
        np.append(cell, size - 1)[np.minimum(index, len(cell))]
        for cell, index, size in zip(
            source.cells, _selection(space, extent), held.shape, strict=True
        )
    ]
    if len(cells) == len(shape) and math.prod(map(len, cells)) < math.prod(shape):  # still growing
        cells = [
            np.pad(cell, (0, max(n - len(cell), 0)), constant_values=size - 1)
            for cell, n, size in zip(cells, shape, held.shape, strict=True)
        ]
    lengths = tuple(map(len, cells))
    if lengths == shape:
        return Written(tuple(cells), held)
    if lengths[-2:] == shape[-2:]:  # the same planes, counted along other axes
        planes = held[np.ix_(*cells[:-2])].reshape(*shape[:-2], *held.shape[-2:])
        return Written((*map(np.arange, shape[:-2]), *cells[-2:]), planes)
    return _uniform(shape, bool(held[np.ix_(*map(np.unique, cells))].all()))


def _merged(shape: tuple[int, ...], mappings: list[_Mapping]) -> Written:
    """The union. Indices share a cell if they do so in every mapping."""
    cells = []
    for axis, n in enumerate(shape):
        label, unused = np.zeros(n, int), 1
        for target, found in mappings:
            pairs = label[target[axis]] * found.held.shape[axis] + found.cells[axis]
            label[target[axis]] = unused + np.unique(pairs, return_inverse=True)[1]
            unused += len(pairs)
        cells.append(np.unique(label, return_inverse=True)[1])
    held = np.zeros([cell.max() + 1 for cell in cells], bool)
    for target, found in mappings:
        picks = [
            np.unique(cell[index], return_index=True)
            for cell, index in zip(cells, target, strict=True)
        ]
        held[np.ix_(*(cell for cell, _ in picks))] |= found.over([place for _, place in picks])
    return Written(tuple(cells), held)
