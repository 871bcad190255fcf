"""The frame reader: every way of saving gives the same intensities, or a clear refusal."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from torchpr.io import arrays
from torchpr.io.frames import read_frames

STACK = np.random.default_rng(0).integers(1, 60_000, (12, 5, 7)).astype(np.uint16)


def save_hdf5(path, stack, name="scan/frames"):
    with h5py.File(path, "w") as file:
        file[name] = stack
        file["scan/exposure"] = 0.1
        file["scan/title"] = "a scan"


def save_cxi(path, stack):
    with h5py.File(path, "w") as file:
        file["entry_1/instrument_1/detector_1/data"] = stack
        file["entry_1/instrument_1/detector_1/mask"] = np.zeros(stack.shape[1:])
        file["entry_1/data_1/data"] = h5py.SoftLink("/entry_1/instrument_1/detector_1/data")
        file["entry_1/loop"] = h5py.SoftLink("/entry_1")


def save_mat73(path, stack):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["frames"] = np.moveaxis(stack, 0, -1).T
        file["note"] = np.ones((4, 9), np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_pages(path, stack):
    for frame in stack:
        tifffile.imwrite(path, frame, append=True)


def save_with_pillow(path, stack):
    first, *rest = map(Image.fromarray, stack)
    first.save(path, save_all=True, append_images=rest)


def save_folder(path, stack, suffix=".png"):
    path.mkdir(exist_ok=True)
    for index, frame in enumerate(stack):
        Image.fromarray(frame).save(path / f"run3_frame{index}{suffix}")
    (path / "notes.txt").write_text("not a frame")
    (path / f"._run3_frame0{suffix}").write_text("left by macOS")


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, stack: np.save(path, np.asfortranarray(stack)),
    "a.npz": lambda path, stack: np.savez_compressed(path, frames=stack, pixel=1e-6, note="hi"),
    "a.mat": lambda path, stack: scipy.io.savemat(path, {"z": 1, "I": np.moveaxis(stack, 0, -1)}),
    "v73.MAT": save_mat73,
    "a.h5": save_hdf5,
    "a.ptyd": save_hdf5,
    "a.cxi": save_cxi,
    "a.tif": tifffile.imwrite,
    "imagej.TIFF": lambda path, stack: tifffile.imwrite(path, stack, imagej=True),
    "lzw.tif": lambda path, stack: tifffile.imwrite(path, stack, compression="lzw", byteorder=">"),
    "big.tif": lambda path, stack: tifffile.imwrite(path, stack, bigtiff=True, metadata=None),
    "pages.tif": save_pages,
    "pillow.tif": save_with_pillow,
    "pngs": save_folder,
    "tiffs": lambda path, stack: save_folder(path, stack, ".TIF"),
}


def equal(frames, expected):
    return np.array_equal(frames.intensity.numpy(), expected)


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "stack.npy", STACK)
    return tmp_path / "stack.npy"


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_frames(tmp_path, name):
    WRITERS[name](tmp_path / name, STACK)
    frames = read_frames(tmp_path / name, count=12)
    assert equal(frames, STACK)
    assert frames.valid.all()


@pytest.mark.parametrize("name", [name for name in WRITERS if "." in name])
def test_a_truncated_file_is_refused_unless_every_frame_survives(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, STACK)
    whole = path.read_bytes()
    refused = 0
    for size in np.linspace(0, len(whole) - 1, 23).astype(int):
        path.write_bytes(whole[:size])
        try:
            frames = read_frames(path, frame_axis="last" if "mat" in name.lower() else "first")
        except ValueError as error:
            assert name in str(error)
            refused += 1
        else:
            assert equal(frames, STACK), f"cut at {size} of {len(whole)} bytes"
    assert refused > 15


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    kind=st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]),
    order=st.sampled_from("<>"),
    axis=st.sampled_from(["first", "last"]),
    shape=st.tuples(*[st.integers(1, 5)] * 3),
)
def test_any_number_type_squares_without_wrapping(tmp_path_factory, kind, order, axis, shape):
    top = 2000 if kind[0] == "f" else min(np.iinfo(kind).max, 2**26)
    amplitude = np.random.default_rng(0).integers(top // 2, top, shape)
    path = tmp_path_factory.mktemp("types") / "a.npy"
    np.save(path, np.moveaxis(amplitude, 0, 0 if axis == "first" else -1).astype(order + kind))
    frames = read_frames(path, frame_axis=axis, values="amplitude", dtype=torch.float64)
    assert equal(frames, amplitude**2)


def test_an_unclear_frame_axis_lists_both_readings(file):
    with pytest.raises(ValueError, match=r"frame_axis.*12 frames of 5×7.*7 frames of 12×5"):
        read_frames(file)
    np.save(file, STACK[:7])
    with pytest.raises(ValueError, match="unclear"):
        read_frames(file, count=7)


def test_a_wrong_number_of_frames_is_refused(file):
    with pytest.raises(ValueError, match="takes 11 frames"):
        read_frames(file, count=11)
    with pytest.raises(ValueError, match="takes 7 frames"):
        read_frames(file, count=7, frame_axis="first")


def test_one_frame_and_two_scan_axes(file):
    np.save(file, STACK[0])
    assert equal(read_frames(file), STACK[:1])
    np.save(file, STACK.reshape(3, 4, 5, 7))
    assert equal(read_frames(file, count=12), STACK)


def test_several_arrays_are_listed(tmp_path):
    np.savez(tmp_path / "a.npz", frames=STACK, dark=STACK[0])
    with pytest.raises(ValueError, match=r"`key`.*frames \(12, 5, 7\), dark \(5, 7\)"):
        read_frames(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="no array 'frame'"):
        read_frames(tmp_path / "a.npz", key="frame")
    assert equal(read_frames(tmp_path / "a.npz", key="dark"), STACK[:1])


def test_a_folder_with_other_images_needs_a_pattern(tmp_path):
    save_folder(tmp_path, STACK)
    Image.fromarray(STACK[0]).save(tmp_path / "dark.png")
    with pytest.raises(ValueError, match=r"'run\*_frame\*.png' \(12\), 'dark.png' \(1\)"):
        read_frames(tmp_path)
    assert equal(read_frames(tmp_path, key="run*_frame*.png"), STACK)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run3_frame01.png", STACK[0], "same number"),
        ("run3_frame12.png", STACK[0, :3], "frame12.png has shape"),
        ("run3_frame12.png", None, "frame12.png is damaged"),
    ],
)
def test_the_odd_image_in_a_folder_is_named(tmp_path, name, content, message):
    save_folder(tmp_path, STACK)
    if content is None:
        (tmp_path / name).write_bytes((tmp_path / "run3_frame0.png").read_bytes()[:70])
    else:
        Image.fromarray(content).save(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        read_frames(tmp_path)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.bmp"])
def test_grey_saved_as_colour_is_read_and_true_colour_needs_a_channel(tmp_path, name):
    grey = STACK.astype(np.uint8)
    Image.fromarray(grey[0]).convert("RGB").save(tmp_path / name)
    assert equal(read_frames(tmp_path / name), grey[:1])
    Image.fromarray(np.stack(grey[:3], axis=-1)).save(tmp_path / name)
    with pytest.raises(ValueError, match="Set `channel`"):
        read_frames(tmp_path / name)
    assert equal(read_frames(tmp_path / name, channel="blue"), grey[2:3])


def test_dark_mask_saturation_and_region(file):
    np.save(file, np.array([[[5, 20, 4095], [30, 40, 50]]], dtype=np.uint16))
    dark = np.stack([np.full((2, 3), 8), np.full((2, 3), 12)])
    options = {"count": 1, "dark": dark, "bad_pixels": [[0, 0, 0], [0, 8, 0]], "saturation": 4095}
    frames = read_frames(file, **options)
    assert equal(frames, [[[0, 10, 0], [20, 0, 40]]])
    assert frames.valid.tolist() == [[[True, True, False], [True, False, True]]]
    assert equal(read_frames(file, region=(1, 1, 1, 2), **options), [[[0, 40]]])


def test_pixels_that_are_not_finite_are_ignored(file):
    np.save(file, [[1.0, np.nan], [np.inf, 2.0]])
    frames = read_frames(file)
    assert equal(frames, [[[1, 0], [0, 2]]])
    assert frames.valid.sum() == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dark": np.zeros((7, 5))}, "`dark` has shape"),
        ({"bad_pixels": np.zeros(7)}, "`bad_pixels` has shape"),
        ({"bad_pixels": np.ones((5, 7))}, "rejects everything"),
        ({"region": (0, 0, 6, 7)}, "`region`"),
        ({"values": "counts"}, "`values`"),
        ({"key": "frames"}, "leave `key`"),
    ],
)
def test_settings_that_do_not_fit_are_named(file, options, message):
    with pytest.raises(ValueError, match=message):
        read_frames(file, count=12, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (np.ones((3, 3), complex), "complex"),
        (np.ones(3), "two axes"),
        (np.ones((0, 3)), "no numbers"),
        (np.array([{"pickled": 1}]), "no array of numbers"),
        (np.full((3, 3), 1e300), "overflow"),
    ],
)
def test_what_cannot_be_frames_is_refused(file, content, message):
    np.save(file, content)
    with pytest.raises(ValueError, match=message):
        read_frames(file)


def test_the_size_limit_applies_before_reading(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("frames", (10**6, 2048, 2048), "u2", chunks=(1, 64, 64))
    with pytest.raises(ValueError, match=f"limit of {arrays.MAX_VALUES:,}"):
        read_frames(tmp_path / "huge.h5")


def test_a_virtual_dataset_needs_its_source(tmp_path):
    save_hdf5(tmp_path / "part.h5", STACK, "data")
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "data", STACK.shape)
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    assert equal(read_frames(tmp_path / "master.h5", count=12), STACK)
    (tmp_path / "part.h5").unlink()
    with pytest.raises(ValueError, match=r"needs part\.h5"):
        read_frames(tmp_path / "master.h5", count=12)
