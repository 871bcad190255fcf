"""HDF5 and TIFF as detectors write them: compressed, in parts, with gaps, or cut short."""

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpr.io.frames import read_frames

STACK = np.random.default_rng(0).integers(1, 900, (6, 10, 12)).astype(np.uint32)


def assert_holds(frames, valid=True, stack=STACK):
    valid = np.broadcast_to(valid, stack.shape)
    assert np.array_equal(frames.valid, valid)
    assert np.array_equal(frames.intensity, np.where(valid, stack, 0))


def first(count):
    return (np.arange(6) < count)[:, None, None]


def save(path, name="data", data=STACK, **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=data, **options)


def save_virtual(path, layout):
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)
    return path


@pytest.mark.parametrize("name", ["Bitshuffle", "LZ4", "Blosc", "Zstd"])
def test_compressed_hdf5(tmp_path, name):
    save(tmp_path / "a.h5", chunks=(1, 10, 12), **getattr(hdf5plugin, name)())
    assert_holds(read_frames(tmp_path / "a.h5"))


def test_an_unknown_filter_and_a_damaged_frame_are_named(tmp_path):
    for name, options in {"a.h5": {"compression": 40000}, "b.h5": {"compression": "gzip"}}.items():
        with h5py.File(tmp_path / name, "w") as file:
            data = file.create_dataset(
                "data", data=STACK, chunks=(1, 10, 12), allow_unknown_filter=True, **options
            )
            data.id.write_direct_chunk((4, 0, 0), b"noise")
    with pytest.raises(ValueError, match="filter 40000"):
        read_frames(tmp_path / "a.h5")
    with pytest.raises(ValueError, match=r"Frame 4 of .*b\.h5 cannot be read"):
        read_frames(tmp_path / "b.h5")
    assert_holds(read_frames(tmp_path / "b.h5", subset=slice(4)), stack=STACK[:4])


@pytest.mark.parametrize("dtype", [np.uint16, np.uint32])
def test_an_eiger_master_is_one_masked_stack(tmp_path, dtype):
    counts, mask = STACK.astype(dtype), np.zeros((10, 12), np.uint32)
    counts[:, :, 5] = counts[1, 0, 0] = np.iinfo(dtype).max
    mask[2, 2], mask[3, 3] = 4, 2**31  # the second is only a remark
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["entry/instrument/detector/detectorSpecific/pixel_mask"] = mask
        for number, part in enumerate(np.split(counts, [4]), start=1):
            save(tmp_path / f"part{number}.h5", data=part)
            file[f"entry/data/data_{number:06}"] = h5py.ExternalLink(f"part{number}.h5", "data")
    assert_holds(read_frames(tmp_path / "master.h5"), (counts == STACK) & (mask != 4))
    assert read_frames(tmp_path / "master.h5", file_mask=False).valid.all()
    for name in ("part2.h5", "part1.h5"):
        (tmp_path / name).unlink()
        with pytest.raises(ValueError, match=name):
            read_frames(tmp_path / "master.h5", count=6)


def test_a_broken_link_does_not_leave_another_array_as_the_frames(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["frames"], file["dark"] = h5py.ExternalLink("gone.h5", "data"), STACK[0]
    for key in (None, "frames"):
        with pytest.raises(ValueError, match=r"gone\.h5"):
            read_frames(tmp_path / "a.h5", key=key)


@pytest.mark.parametrize(
    ("dtype", "marks"),
    [
        ("i4", (-1, -2)),
        ("i2", (-1, -2)),
        ("f4", (-1, -2)),
        ("u4", (2**32 - 1,) * 2),
        ("u2", (65535,) * 2),
    ],
)
def test_marked_pixels_are_not_valid(tmp_path, dtype, marks):
    counts = STACK.astype(dtype)
    counts[:, 4], counts[:, 7, 3] = marks
    tifffile.imwrite(tmp_path / "a.tif", counts)
    assert_holds(read_frames(tmp_path / "a.tif"), counts == STACK)


@pytest.mark.parametrize(("spread", "count"), [(0.6, 6), (3, 6), (3, 1), (0.6, 2)])
@pytest.mark.parametrize("gap", [False, True])
def test_negative_readings_stay_readings(tmp_path, spread, count, gap):
    counts = np.random.default_rng(1).normal(0, spread, (count, 10, 12)).round().astype(np.int32)
    valid = np.ones((10, 12), bool)
    if gap:
        counts[:, 4], valid[4] = -1, False
    np.save(tmp_path / "a.npy", counts)
    assert_holds(read_frames(tmp_path / "a.npy", count=count, keep_negative=True), valid, counts)


@pytest.mark.parametrize("chunks", [(1, 10, 12), (2, 5, 6), (4, 3, 12)])
def test_an_aborted_scan_names_its_missing_frames(tmp_path, chunks):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", STACK.shape, "u2", chunks=chunks)[:4] = STACK[:4]
        file.create_dataset("never", STACK.shape, "u2")
    with pytest.warns(UserWarning, match="missing frames 4, 5 "):
        assert_holds(read_frames(tmp_path / "a.h5", key="data", count=6), first(4))
    with pytest.raises(ValueError, match="none was ever written"):
        read_frames(tmp_path / "a.h5", key="never", count=6)


@pytest.mark.parametrize("fault", ["renamed", "aborted", "short", "unmapped"])
@pytest.mark.parametrize("raster", [False, True])
def test_a_virtual_dataset_that_lacks_frames(tmp_path, fault, raster):
    save(tmp_path / "0.h5", data=STACK[:3])
    with h5py.File(tmp_path / "1.h5", "w") as file:
        shape = (1, 10, 12) if fault == "short" else (3, 10, 12)
        name = "other" if fault == "renamed" else "data"
        file.create_dataset(name, shape, "u4", chunks=(1, 10, 12))[0] = STACK[3]
    layout = h5py.VirtualLayout((2, 3, 10, 12) if raster else STACK.shape, "u4")
    for index in range(1 if fault == "unmapped" else 2):
        source = h5py.VirtualSource(f"{index}.h5", "data", (3, 10, 12))
        layout[index if raster else slice(3 * index, 3 * index + 3)] = source
    held = 4 if fault == "aborted" else 3
    with pytest.warns(UserWarning, match=f"missing frames {held}"):
        assert_holds(read_frames(save_virtual(tmp_path / "a.h5", layout)), first(held))


@pytest.mark.filterwarnings("ignore:.*is missing")
@settings(max_examples=5)
@given(written=st.lists(st.booleans(), min_size=11, max_size=11))
def test_interleaved_modules_are_valid_exactly_where_written(tmp_path_factory, written):
    folder, flags = tmp_path_factory.mktemp("modules"), iter([True, *written])
    layout, valid = h5py.VirtualLayout(STACK.shape, "u4"), np.zeros(STACK.shape, bool)
    with h5py.File(folder / "raw.h5", "w") as file:
        for phase, top in [(0, 0), (0, 6), (1, 0), (1, 6)]:
            data = file.create_dataset(f"{phase}{top}", (3, 4, 12), "u4", chunks=(1, 4, 12))
            layout[phase::2, top : top + 4] = h5py.VirtualSource(data)
            for index in range(3):
                if next(flags):
                    place = (phase + 2 * index, slice(top, top + 4))
                    data[index], valid[place] = STACK[place], True
    inner = save_virtual(folder / "inner.h5", layout)
    outer = h5py.VirtualLayout(STACK.shape, "u4")
    outer[:] = h5py.VirtualSource(inner.name, "data", STACK.shape)[:, :, :]
    for path in (inner, save_virtual(folder / "outer.h5", outer)):
        assert_holds(read_frames(path), valid)


def test_raw_files_beside_an_hdf5_file(tmp_path):
    data = STACK.tobytes()
    (tmp_path / "0.raw").write_bytes(b"head" + data[:1000])
    (tmp_path / "1.raw").write_bytes(data[1000:])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        parts = [("0.raw", 4, 1000), ("1.raw", 0, h5py.h5f.UNLIMITED)]
        file.create_dataset("data", STACK.shape, "u4", external=parts)
    assert_holds(read_frames(tmp_path / "a.h5", count=6))
    (tmp_path / "1.raw").write_bytes(data[1000:-480])
    with pytest.raises(ValueError, match=r"1\.raw.* 480 bytes short"):
        read_frames(tmp_path / "a.h5", count=6)


def save_ome(folder, parts, planes=6):
    """A set of files, each of which describes them all."""
    references = "".join(
        f'<TiffData FirstT="{part[0]}" IFD="0" PlaneCount="{len(part)}">'
        f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for name, part in parts.items()
    )
    for name, part in parts.items():
        description = (
            '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{name}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint32" '
            f'SizeX="12" SizeY="10" SizeC="1" SizeZ="1" SizeT="{planes}">'
            f"{references}</Pixels></Image></OME>"
        )
        options = {"description": description, "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(folder / name, STACK[part], **options)


@pytest.mark.parametrize("size", [1, 3])
def test_an_ome_set_is_read_in_its_own_order_from_any_file_or_its_folder(tmp_path, size):
    save_ome(tmp_path, {f"{9 - n}.ome.tif": range(n, n + size) for n in range(0, 6, size)})
    for path in (tmp_path, tmp_path / "6.ome.tif"):
        assert_holds(read_frames(path))
    (tmp_path / "9.ome.tif").unlink()
    for path in (tmp_path, tmp_path / "6.ome.tif"):
        with pytest.raises(ValueError, match=r"needs 9\.ome\.tif"):
            read_frames(path)


def test_an_ome_tiff_that_lacks_planes(tmp_path):
    save_ome(tmp_path, {"a.ome.tif": range(4)})
    (tmp_path / "a.ome.tif").rename(tmp_path / "renamed.tif")
    with pytest.warns(UserWarning, match="missing frames 4, 5 "):
        assert_holds(read_frames(tmp_path / "renamed.tif"), first(4))


@pytest.mark.parametrize("header", ["ImageJ=1.54\nimages=6\nframes=6\n", '{"shape": [6, 10, 12]}'])
def test_a_tiff_with_fewer_pages_than_it_announces(tmp_path, header):
    options = {"description": header, "metadata": None, "photometric": "minisblack"}
    tifffile.imwrite(tmp_path / "a.tif", STACK[:4].astype("u2"), compression="zlib", **options)
    with pytest.raises(ValueError, match="truncated"):
        read_frames(tmp_path / "a.tif")
