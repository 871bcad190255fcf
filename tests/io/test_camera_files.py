"""Frames as laboratory cameras, MATLAB and PyTorch save them."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image

from torchpr.io.frames import read_frames

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STACK = np.random.default_rng(0).integers(1, 250, (6, 10, 12)).astype(np.uint8)
COLOUR = np.stack([STACK // 2, STACK, STACK // 3], axis=-1)


def intensity(path, **options):
    return read_frames(path, **options).intensity.numpy()


@pytest.mark.parametrize("largest", [100, 1023, 4095])
@pytest.mark.parametrize("binary", [True, False])
def test_a_pgm_holds_its_counts(tmp_path, largest, binary):
    counts = STACK[0].astype(int) * largest // 255
    body = counts.astype("u1" if largest < 256 else ">u2").tobytes()
    body = body if binary else " ".join(map(str, counts.ravel())).encode()
    header = f"P{5 if binary else 2}\n# camera 7\n12 10\n{largest}\n".encode()
    (tmp_path / "a.pgm").write_bytes(header + body)
    assert np.array_equal(intensity(tmp_path / "a.pgm"), counts[None])
    (tmp_path / "a.pgm").write_bytes(header + body[:-9])
    with pytest.raises(ValueError, match="truncated"):
        read_frames(tmp_path / "a.pgm")


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jpg"])
def test_an_orientation_tag_is_reported_and_not_applied(tmp_path, name):
    exif = Image.Exif()
    exif[0x112] = 6
    Image.fromarray(STACK[0]).save(tmp_path / name, exif=exif, quality=100)
    with pytest.warns(UserWarning, match="orientation tag 6"):
        np.testing.assert_allclose(intensity(tmp_path / name), STACK[:1], atol=2 * ("jpg" in name))


def save_named(folder, stems):
    for stem, frame in zip(stems.split(), STACK, strict=False):
        Image.fromarray(frame).save(folder / f"{stem}.png")
    return STACK[: len(stems.split())]


@pytest.mark.parametrize(
    "stems",
    [
        "z_0.125mm z_0.25mm z_0.5mm z_1mm z_1.5mm z_10mm",
        "z_-20um z_-10um z_-5um z_0um z_5um z_+20um",
        "z-20 z-10 z0 z10",
        "z_-3 z_-2 z_-1",
        "frame-8 frame-9 frame-10",
        "z_900nm z_500µm z_1mm z_2cm",
        "0,125mm 0,25mm 0p5mm",
        "z0.125 z0.25 z0.5",
        "z_5e-4 z_1e-3 z_1.5e-2",
        "scan1.8 scan1.9 scan1.10 scan1.11",
        "r1_c1 r1_c2 r2_c1 r2_c2",
        "2024-01-31_23.59.59 2024-02-01_00.00.04",
        "1_z9.5 2_z0.25 3_z4",
    ],
)
def test_a_folder_is_ordered_by_value(tmp_path, stems):
    expected = save_named(tmp_path, stems)
    assert np.array_equal(intensity(tmp_path), expected)


@pytest.mark.parametrize(
    ("stems", "gap"),
    [("f001 f002 f003 f005", "4"), ("0 10 20 40 50", "30"), ("r1c1 r1c2 r2c2", "2/1")],
)
def test_a_gap_in_a_series_is_named(tmp_path, stems, gap):
    expected = save_named(tmp_path, stems)
    with pytest.warns(UserWarning, match=f"number {gap} is missing"):
        assert np.array_equal(intensity(tmp_path), expected)


def save_colour_folder(path):
    path.mkdir()
    for index, frame in enumerate(COLOUR):
        Image.fromarray(frame).save(path / f"{index}.png")


COLOUR_WRITERS = {
    "pages.tif": lambda path: tifffile.imwrite(path, COLOUR),
    "planar.tif": lambda path: tifffile.imwrite(
        path, np.moveaxis(COLOUR, -1, 1), photometric="rgb", planarconfig="separate"
    ),
    "appended.tif": lambda path: [tifffile.imwrite(path, f, append=True) for f in COLOUR],
    "folder": save_colour_folder,
    "a.npy": lambda path: np.save(path, COLOUR),
    "a.mat": lambda path: scipy.io.savemat(path, {"movie": np.moveaxis(COLOUR, 0, -1)}),
    "a.pt": lambda path: torch.save(torch.from_numpy(COLOUR).movedim(-1, 1), path),
}


@pytest.mark.parametrize("name", COLOUR_WRITERS)
def test_colour_frames_need_a_channel(tmp_path, name):
    COLOUR_WRITERS[name](tmp_path / name)
    assert np.array_equal(intensity(tmp_path / name, count=6, channel="green"), STACK)
    with pytest.raises(ValueError, match="`channel`"):
        read_frames(tmp_path / name, count=6)


@pytest.mark.parametrize("tagged", [False, True])
def test_a_bayer_mosaic_keeps_its_grid(tmp_path, tagged):
    tags = {
        "photometric": "cfa",
        "extratags": [(33421, "H", 2, (2, 2)), (33422, "B", 4, b"\1\0\2\1")],
    }
    for frame in STACK:
        tifffile.imwrite(path := tmp_path / "a.tif", frame, append=True, **(tags if tagged else {}))
    options = {} if tagged else {"bayer": "grbg"}
    red = read_frames(path, channel="red", **options)
    assert red.valid[:, ::2, 1::2].all() and red.valid.sum() == STACK.size / 4
    green = read_frames(path, channel="green", binning=2, **options)
    assert np.array_equal(green.intensity, STACK[:, ::2, ::2] + STACK[:, 1::2, 1::2].astype(int))
    assert green.valid.all()
    with pytest.raises(ValueError, match="`channel`"):
        read_frames(path, **options)


def test_old_matlab_structs_and_cells(tmp_path):
    cell, records = np.empty(6, object), np.empty(6, [("image", object), ("z", object)])
    for index, frame in enumerate(STACK):
        cell[index], records[index] = frame, (frame, index)
    last = np.moveaxis(STACK, 0, -1)
    for key, content in {
        "scan.camera.frames": {"scan": {"camera": {"frames": last}, "name": "a", "z": 1}},
        "frames": {"frames": cell},
        "shots.image": {"shots": records},
        "I": {"I": last, "setup": {"probe": STACK[0]}},
    }.items():
        scipy.io.savemat(tmp_path / "a.mat", content)
        for options in ({}, {"key": key}):
            assert np.array_equal(intensity(tmp_path / "a.mat", count=6, **options), STACK)


def test_new_matlab_structs_cells_and_empty_arrays(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["scan/frames"] = STACK.transpose(0, 2, 1)
        references = [file.create_dataset(f"#refs#/{n}", data=f.T).ref for n, f in enumerate(STACK)]
        file.create_dataset("cell", data=np.array(references)[:, None], dtype=h5py.ref_dtype)
        file["none"] = np.array([0, 3], np.uint64)
        file["none"].attrs["MATLAB_empty"] = 1
    for key in ("scan.frames", "scan/frames", "cell"):
        assert np.array_equal(intensity(path, key=key, count=6), STACK)
    with pytest.raises(ValueError, match=r"none in .* is empty"):
        read_frames(path, key="none")


def test_saved_tensors(tmp_path):
    stack, path = torch.from_numpy(STACK), tmp_path / "a.pt"
    for content in (stack, stack.bfloat16().requires_grad_(), {"b": stack, "z": 1}, list(stack)):
        torch.save(content, path)
        assert np.array_equal(intensity(path), STACK)
    torch.save({"b": stack, "where": tmp_path}, path)
    with pytest.raises(ValueError, match="Python objects"):
        read_frames(path)
