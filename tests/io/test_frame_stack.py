"""Frames that are read in parts: the same numbers as NumPy gives, without holding the scan."""

import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpr.io import counts
from torchpr.io.frames import open_frames, read_frames

STACK = np.random.default_rng(0).integers(0, 1000, (12, 10, 14)).astype(np.uint16)


def save_hdf5(path, stack, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=stack, **options)


WRITERS = {
    "a.npy": np.save,
    "last.npy": lambda path, stack: np.save(path, np.moveaxis(stack, 0, -1).copy()),
    "raster.npy": lambda path, stack: np.save(path, stack.reshape(4, -1, *stack.shape[1:])),
    "a.npz": np.savez,
    "a.h5": save_hdf5,
    "deep.h5": lambda path, stack: save_hdf5(path, stack, chunks=(5, 8, 8)),
    "a.tif": tifffile.imwrite,
    "packed.tif": lambda path, stack: tifffile.imwrite(path, stack, compression="packbits"),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stacks")
    for name, write in WRITERS.items():
        write(folder / name, STACK)
    return folder


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=8)
@given(
    subset=st.lists(st.integers(0, 11), min_size=2, max_size=6),
    corner=st.tuples(st.integers(0, 3), st.integers(0, 5)),
    binning=st.integers(1, 3),
    keep_negative=st.booleans(),
)
def test_any_part_is_what_numpy_gives(folder, name, subset, corner, binning, keep_negative):
    options = {"subset": subset, "region": (*corner, 7, 9), "binning": binning}
    options |= {"dark": 300.5, "saturation": 990, "keep_negative": keep_negative}
    with open_frames(folder / name, count=12, **options) as stack:
        found = stack.cached(200).read(torch.arange(len(subset)).flip(0))
    part = STACK[subset[::-1], corner[0] :, corner[1] :][:, :7, :9]
    part = torch.from_numpy(np.where(part < 990, part - 300.5, np.nan))
    sums = torch.nn.functional.avg_pool2d(part, binning, divisor_override=1)
    assert torch.equal(found.valid, sums.isfinite())
    expected = sums.nan_to_num() if keep_negative else sums.nan_to_num().clamp(min=0)
    assert torch.equal(found.intensity, expected.float())


@pytest.mark.parametrize("name", WRITERS)
def test_a_scan_is_never_all_in_memory(tmp_path, monkeypatch, name):
    monkeypatch.setattr(counts, "_SLAB", 2**17)
    monkeypatch.setattr(counts, "_IN_MEMORY", 2**17)
    scan = np.random.default_rng(0).integers(1, 9, (400, 64, 64)).astype(np.uint16)
    WRITERS[name](tmp_path / name, scan)
    tracemalloc.start()
    try:
        with open_frames(tmp_path / name, count=400) as stack:
            found = stack.read([399, 7])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.array_equal(found.intensity, scan[[399, 7]])
    assert peak < scan.nbytes / 2


def test_the_middle_keeps_the_centre_pixel_in_the_centre(folder):
    stack = open_frames(folder / "a.npy", count=12).rolled((1, 0)).middle(5)
    assert stack.shape == (12, 5, 5)
    assert np.array_equal(stack.read().intensity, STACK[:, 2:7, 5:10])


def test_the_mean_and_a_flat_field_use_valid_readings(folder):
    stack = open_frames(folder / "a.npy", count=12, saturation=800)
    mean = np.ma.masked_greater_equal(STACK, 800).mean(0)
    np.testing.assert_allclose(stack.mean().intensity[0], mean, rtol=1e-6)
    level = torch.arange(12.0).view(12, 1, 1)
    flat = stack.divided(level).select([4, 0]).read()
    assert np.array_equal(flat.intensity[0], np.where(STACK[4] < 800, STACK[4] / 4, 0))
    assert not flat.valid[1].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": [12]}, "frames 0 to 11"),
        ({"subset": slice(5, 2)}, "frames 0 to 11"),
        ({"binning": 11}, "only 10×14"),
        ({"binning": 0}, "`binning`"),
        ({"channel": "green"}, "set `bayer`"),
        ({"channel": "cyan"}, "green"),
        ({"keep_negative": True, "values": "amplitude"}, "no sign"),
    ],
)
def test_options_that_do_not_fit_are_named(folder, options, message):
    with pytest.raises(ValueError, match=message):
        read_frames(folder / "a.npy", count=12, **options)
