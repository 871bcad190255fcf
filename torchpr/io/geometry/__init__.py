"""The geometry that CXI, NeXus and PtyLab files keep beside their frames."""

import math
import warnings
from dataclasses import replace
from pathlib import Path

import h5py

from torchpr.io.arrays import choose, open_catalog
from torchpr.io.formats.sizes import require_frames
from torchpr.io.formats.stored import Refusal, explained
from torchpr.io.geometry.nexus import read_nexus
from torchpr.io.geometry.ptylab import read_ptylab
from torchpr.io.geometry.record import Geometry

__all__ = ["Geometry", "read_geometry"]

_SUFFIXES = (".cxi", ".nxs", ".h5", ".hdf5")  # if one is not HDF5, that is the error to report


def read_geometry(path: Path, key: str | None = None) -> Geometry | None:
    """What the file says of the frames named `key`, or None if it follows no known standard."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if path.suffix.lower() == ".mat" or not (
        path.is_file() and (path.suffix.lower() in _SUFFIXES or h5py.is_hdf5(path))
    ):
        return None
    with open_catalog(path) as catalog, explained(path), h5py.File(path, "r") as file:
        name = choose(catalog, key, path)
        if catalog[name].fault:
            raise Refusal(catalog[name].fault)
        if len(catalog[name].shape) < 2:
            return None
        require_frames(math.prod(catalog[name].shape[:-2]), path)
        read = read_ptylab if name == "ptychogram" else read_nexus
        geometry, frames = read(file, name, catalog), catalog[name]
        if geometry is None:
            return None
        probe = catalog.get(geometry.probe or "")
        usable = probe and "complex" in probe.kind and probe.shape[-2:] == frames.shape[-2:]
        if probe and not usable and len(probe.shape) > 1:
            warnings.warn(
                f"{geometry.probe} in {path} is not used: it holds {probe.kind} of shape "
                f"{probe.shape}, and a probe is complex, of shape {frames.shape[-2:]}.",
                stacklevel=1,
            )
        return replace(
            geometry,
            probe=geometry.probe if usable else None,
            masks=tuple(frames.masks),
            saturation=frames.valid_range[1],
            amplitudes=frames.amplitudes,
            frames=math.prod(frames.shape[:-2]),
        )
