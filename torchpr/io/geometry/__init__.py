"""The geometry that CXI, NeXus, PtyLab and electron microscopes' files keep beside their frames."""

import math
import warnings
from dataclasses import replace
from pathlib import Path

import h5py

from torchpr.io.arrays import choose, open_array, open_catalog
from torchpr.io.formats.rosetta import READERS
from torchpr.io.formats.sizes import require_frames
from torchpr.io.formats.stored import Refusal, Stored, explained
from torchpr.io.geometry.nexus import read_nexus
from torchpr.io.geometry.ptylab import read_ptylab
from torchpr.io.geometry.record import Geometry
from torchpr.io.geometry.wavelength import electron_wavelength

__all__ = ["Geometry", "read_geometry"]

_SUFFIXES = (".cxi", ".nxs", ".h5", ".hdf5", ".emd")  # if one is not HDF5, the error says so


def read_geometry(path: Path, key: str | None = None) -> Geometry | None:
    """What the file says of the frames named `key`, or None if it follows no known standard."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if path.suffix.lower() in READERS and path.is_file() and not h5py.is_hdf5(path):
        with open_array(path, key) as stored:
            return _of_microscope(stored)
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
        if catalog[name].microscope:
            return _of_microscope(catalog[name])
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


def _of_microscope(stored: Stored) -> Geometry | None:
    if (microscope := stored.microscope) is None:
        return None
    scan = stored.transposed(stored.order).shape[:-2] if stored.order else stored.shape[:-2]
    return Geometry(
        microscope.standard,
        wavelength=electron_wavelength(microscope.voltage) if microscope.voltage else None,
        pixel=microscope.pixel,
        frames=math.prod(scan),
        microscope=microscope,
        raster=scan if len(scan) == 2 else None,
    )
