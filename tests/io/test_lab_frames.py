"""Flat fields, masks, channels, and files with more or fewer frames than the instrument took."""

import h5py
import numpy as np
import pytest
import tifffile

import torchpr as pr
from torchpr.io.frames import open_frames, read_frames

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STACK = np.random.default_rng(0).integers(10, 1000, (6, 10, 12)).astype(np.uint16)
DETECTOR = "entry_1/instrument_1/detector_1"


def save(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


@pytest.mark.parametrize("binning", [1, 2])
def test_a_flat_field_in_any_unit(tmp_path, binning):
    flat = np.ones((10, 12))
    flat[4], flat[:, 7], flat[2, 2], flat[2, 3] = 2, 1.5, 0.01, np.nan
    np.save(tmp_path / "a.npy", 100 + STACK * np.nan_to_num(flat))
    np.save(tmp_path / "even.npy", STACK)
    options = {"count": 6, "region": (2, 2, 6, 8), "binning": binning}
    b, valid = read_frames(tmp_path / "a.npy", dark=100, flat=[7e3 * flat, 9e3 * flat], **options)
    expected = read_frames(tmp_path / "even.npy", bad_pixels=~(flat > 0.1), **options)
    assert valid.equal(expected.valid)
    np.testing.assert_allclose(b, expected.intensity, rtol=1e-6)
    with pytest.raises(ValueError, match="`flat` has shape"):
        read_frames(tmp_path / "a.npy", count=6, flat=flat.T)


def test_every_mask_and_the_detectors_range(tmp_path):
    masks = np.zeros((3, 10, 12), np.int32)
    masks[0, 9, 9], masks[1, :3], masks[2, :, 0] = 1, 2, 4
    fields = dict(zip(("pixel_mask", "pixel_mask_2", "pixel_mask_7"), masks, strict=True))
    limits = {"saturation_value": STACK[0, 5, 5], "underload_value": 20}
    fields = {f"{DETECTOR}/{k}": v for k, v in (fields | limits | {"data": STACK}).items()}
    path = save(tmp_path / "a.nxs", fields)
    expected = ~masks.any(0) & (STACK >= 20) & (STACK[0, 5, 5] >= STACK)
    assert np.array_equal(read_frames(path).valid, expected)
    assert read_frames(path, file_mask=False).valid.all()


@pytest.mark.parametrize("bad", [1, 15])
def test_a_mask_of_the_good_pixels(tmp_path, bad):
    good = (np.arange(120) >= bad).reshape(10, 12)
    path = save(tmp_path / "a.cxi", {f"{DETECTOR}/data": STACK, f"{DETECTOR}/mask": good})
    told, kind = (pytest.raises, ValueError) if bad == 1 else (pytest.warns, UserWarning)
    with told(kind, match=r"rejects nearly everything.*file_mask=invert"):
        read_frames(path, sparse_mask=False)
    with told(kind, match=r"`bad_pixels` rejects nearly everything.*invert: true"):
        read_frames(path, file_mask=False, bad_pixels=good, sparse_mask=False)
    assert np.array_equal(read_frames(path, file_mask="invert").valid[0], good)


@pytest.mark.parametrize("linked", [False, True])
def test_a_cxi_image_of_amplitudes(tmp_path, linked):
    mask = np.full((10, 12), 0x10000, np.uint32)  # inside the support, which is no fault
    mask[3:7, 4:8] = 0x10
    fields = {"data": np.sqrt(STACK[0] * 1.0), "mask": mask, "data_type": "unphased amplitude"}
    fields = {f"entry_1/image_1/{name}": value for name, value in fields.items()}
    link = {"entry_1/data_1/data": h5py.SoftLink("/entry_1/image_1/data")} if linked else {}
    b, valid = read_frames(path := save(tmp_path / "a.cxi", fields | link))
    assert np.array_equal(valid[0], mask != 0x10)
    np.testing.assert_allclose(b[0], STACK[0] * (mask != 0x10), rtol=1e-6)
    with pytest.warns(UserWarning, match="says amplitude"):
        read_frames(path, values="intensity")


@pytest.mark.parametrize(
    ("name", "axes"), [("a.ome.tif", "ZCYX"), ("a.ome.tif", "CTYX"), ("a.tif", "ZCYX")]
)
def test_one_channel_of_a_microscope(tmp_path, name, axes):
    path, ome = tmp_path / name, "ome" in name
    metadata = {"axes": axes} | ({"Channel": {"Name": ["DAPI", "GFP"]}} if ome else {})
    pages = np.stack([STACK + 1, STACK], axes.index("C"))
    tifffile.imwrite(path, pages, imagej=not ome, metadata=metadata)
    for channel in (1, "gfp") if ome else (1,):
        assert np.array_equal(read_frames(path, channel=channel).intensity, STACK)
    assert np.array_equal(read_frames(path, channel=0, count=6).intensity, STACK + 1)
    for options in ({}, {"count": 6}, {"channel": 2}, {"channel": "red"}):
        with pytest.raises(ValueError, match=r"frames\.channel.*0.*1"):
            read_frames(path, **options)
    with pytest.warns(UserWarning, match="read in turn as 12"):
        read_frames(path, count=12)


def test_a_plain_stack_that_imagej_calls_channels(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True)
    assert np.array_equal(read_frames(tmp_path / "a.tif").intensity, STACK)


@pytest.mark.parametrize(
    ("count", "options", "numbers", "entries"),
    [
        (4, {"subset": slice(0, 4)}, [0, 1, 2, 3], [0, 1, 2, 3]),
        (4, {"subset": slice(2, None)}, [2, 3, 4, 5], [0, 1, 2, 3]),
        (4, {"skip": [0, 3]}, [1, 2, 4, 5], [0, 1, 2, 3]),
        (4, {"subset": slice(1, 5), "skip": [2]}, [1, 3, 4], [0, 2, 3]),
        (8, {"subset": slice(0, 6), "skip": [2]}, [0, 1, 3, 4, 5], [0, 1, 3, 4, 5]),
        (6, {"subset": [4, 1]}, [4, 1], [4, 1]),
        (4, {}, None, None),
        (4, {"subset": slice(0, 3)}, None, None),
        (8, {"subset": slice(None, None, 2)}, None, None),
    ],
)
def test_extra_and_lacking_frames(tmp_path, count, options, numbers, entries):
    path = save(tmp_path / "a.cxi", {f"{DETECTOR}/data": STACK})
    if numbers is None:
        with pytest.raises(ValueError, match=f"takes {count} frames.*holds 6.*`subset`"):
            open_frames(path, count=count, **options)
        return
    with open_frames(path, count=count, **options) as stack:
        assert (stack.numbers.tolist(), stack.entries.tolist()) == (numbers, entries)
        assert np.array_equal(stack.read().intensity, STACK[numbers])


def test_a_subset_does_not_hide_that_frames_are_lacking(tmp_path):
    with pytest.warns(UserWarning, match="takes 8 frames.*holds 6"):
        open_frames(save(tmp_path / "a.cxi", {f"{DETECTOR}/data": STACK}), count=8, subset=[0, 1])


def test_an_eiger_master_with_spare_links(tmp_path):
    links = {f"entry/data/data_{n:06}": h5py.ExternalLink(f"{n}.h5", "data") for n in range(1, 5)}
    master = save(tmp_path / "master.h5", links)
    for number, part in enumerate(np.split(STACK, 2), start=1):
        save(tmp_path / f"{number}.h5", {"data": part})
    assert np.array_equal(read_frames(master, count=6).intensity, STACK)
    for count in (None, 12):
        assert np.array_equal(
            read_frames(master, count=count, subset=slice(5)).intensity, STACK[:5]
        )
        for subset in (None, slice(7), slice(-2, None), [6]):
            with pytest.raises(ValueError, match=r"3\.h5.*`subset` to 0:6"):
                read_frames(master, count=count, subset=subset)
    planned = "entry/instrument/detector/detectorSpecific"
    save(master, links | {f"{planned}/nimages": 2, f"{planned}/ntrigger": 3})
    assert np.array_equal(read_frames(master).intensity, STACK)


def test_a_mask_that_is_meant_to_keep_few_pixels(tmp_path):
    bad = (np.arange(120) != 50).reshape(10, 12)
    path = save(tmp_path / "a.cxi", {f"{DETECTOR}/data": STACK, f"{DETECTOR}/mask": bad})
    with pytest.warns(UserWarning, match="sparse_mask"):
        assert np.array_equal(read_frames(path).valid[0], ~bad)
    optics = {"wavelength": 5e-7, "pixel": 2e-6, "distance": [1e-4] * 6, "background": 1}
    config = {"instrument": {"kind": "holography", **optics}}
    with pytest.raises(ValueError, match=r"frames\.sparse_mask=true"):
        pr.load(path, config)
    valid = pr.load(path, config | {"frames": {"sparse_mask": True}}).read().valid
    assert np.array_equal(valid[0], ~bad)


@pytest.mark.parametrize("shape", [(12, 10), (20, 24), (2, 10, 12)])
def test_a_mask_of_another_shape_is_not_dropped_silently(tmp_path, shape):
    path = save(tmp_path / "a.cxi", {f"{DETECTOR}/data": STACK, f"{DETECTOR}/mask": np.ones(shape)})
    with pytest.warns(UserWarning, match=r"mask in .* is not used.*\(10, 12\)"):
        assert read_frames(path).valid.all()
    assert read_frames(path, file_mask=False).valid.all()


def test_a_subset_as_a_config_writes_it(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    b, _ = read_frames(tmp_path / "a.npy", count=6, subset="1:-1:2")
    assert np.array_equal(b, STACK[1:-1:2])
    with pytest.raises(ValueError, match="start:stop:step"):
        read_frames(tmp_path / "a.npy", count=6, subset="1-4")
