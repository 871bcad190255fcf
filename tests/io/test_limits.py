"""Small files that declare huge contents are refused before anything is allocated."""

import subprocess
import sys
import tracemalloc

import h5py
import lab_scans as lab
import numpy as np
import pytest

import torchpr as pr
from torchpr.io.arrays import read_array
from torchpr.io.frames import read_frames
from torchpr.io.yaml_files import parse_yaml

DETECTOR = "entry_1/instrument_1/detector_1"
TRANSLATION = "entry_1/sample_1/geometry_1/translation"


def declaring(path, shapes, dtype="f4"):
    """A sound scan, in which some arrays only declare a shape."""
    with h5py.File(lab.save_cxi(path, lab.far_frames()), "a") as file:
        for name, shape in shapes.items():
            file.pop(name, None)
            file.create_dataset(name, shape, dtype, chunks=tuple(min(n, 16) for n in shape))
    return path


@pytest.mark.parametrize(
    ("shapes", "settings", "message"),
    [
        ({f"{DETECTOR}/data": (25, 20000, 20000)}, {}, "20000×20000, past the limit"),
        ({f"{DETECTOR}/data": (10**8, 24, 24), TRANSLATION: (10**8, 3)}, {}, "100,000,000 frames"),
        ({f"{DETECTOR}/data_dark": (3, 20000, 20000)}, {}, "frames.dark.*past the limit"),
        ({"f": (20000, 20000)}, {"frames": {"flat": {"key": "f"}}}, "frames.flat.*past the limit"),
        ({"p": (3, 20000, 20000)}, {"instrument": {"probe": {"key": "p"}}}, "probe.*the limit"),
        ({"p": (3, 9000, 9000)}, {"instrument": {"probe": {"key": "p"}}}, "probe.*the limit"),
        ({f"{DETECTOR}/data_dark": (3, 2500, 2500)}, {}, "frames.dark.*never written"),
        ({TRANSLATION: (10**8, 3)}, {}, "translation.*past the limit"),
        ({f"{DETECTOR}/distance": (10**10,)}, {}, "distance.*past the limit"),
    ],
)
def test_a_declared_size_is_refused_before_it_is_allocated(tmp_path, shapes, settings, message):
    path, load = declaring(tmp_path / "a.cxi", shapes), pr.load
    with pytest.raises(FileNotFoundError):  # which imports what is needed
        load(tmp_path / "none.cxi")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            load(path, settings)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_a_probe_of_another_size_is_named_and_not_read(tmp_path):
    path = declaring(tmp_path / "a.cxi", {f"{DETECTOR}/probe": (3, 20000, 20000)}, "c8")
    with pytest.warns(UserWarning, match=r"probe in .* is not used.*20000"):
        assert lab.load(path)[0].instrument.probe is None


def test_a_long_table_with_a_chunk_for_each_line(tmp_path):
    table = np.arange(18000.0).reshape(-1, 2)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("scan", data=table, chunks=(1, 2))
        file.create_dataset("cut", (20000, 2), "f8", chunks=(1, 2))[4000:4200] = table[:200]
    assert np.array_equal(read_array(tmp_path / "a.h5", "scan").values, table)
    cut = read_array(tmp_path / "a.h5", "cut")
    assert np.array_equal(cut.values[cut.written], table[:200].ravel())


def test_a_region_of_a_huge_frame_can_be_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        frames = file.create_dataset("frames", (3, 20000, 20000), "u2", chunks=(1, 500, 500))
        frames[:, 500:1000, :500] = 7
    assert (read_frames(tmp_path / "a.h5", region=(600, 0, 8, 8)).intensity == 7).all()


def test_groups_that_link_to_each_other_twice_are_listed_in_time(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["frames"], group = np.ones((2, 4, 4)), file.create_group("g")
        for _ in range(40):
            group["b"] = group = group.create_group("a")
    assert read_frames(tmp_path / "a.h5", count=2).intensity.shape == (2, 4, 4)


@pytest.mark.parametrize("form", ["[{}]", "{{<<: [{}]}}"])
def test_aliases_that_expand_to_billions(form):
    lines = [f"a{n + 1}: &a{n + 1} " + form.format(", ".join([f"*a{n}"] * 9)) for n in range(12)]
    assert parse_yaml("\n".join(["a0: &a0 {k: v}", *lines[:2]]), "a.yaml")["a2"]
    with pytest.raises(ValueError, match=r"a.yaml, line \d+: .*aliases"):
        parse_yaml("\n".join(["a0: &a0 {k: v}", *lines]), "a.yaml")
    with pytest.raises(ValueError, match="aliases"):
        parse_yaml("a: &a [*a]", "a.yaml")


@pytest.mark.parametrize(("unit", "fault"), [("mm", "apart"), ("nm", "in all")])
@pytest.mark.parametrize("known", [False, True])
def test_positions_in_the_wrong_unit(tmp_path, unit, fault, known):
    path = lab.save_cxi(tmp_path / "a.cxi", lab.far_frames(), probe=lab.probe() if known else None)
    np.save(tmp_path / "um.npy", lab.CORNERS * lab.FAR_PIXEL * 1e6)
    positions = f"instrument.positions={{file: {tmp_path / 'um.npy'}, unit: {unit}}}"
    with pytest.raises(ValueError, match=f"{fault}.*positions.unit"):
        lab.load(path, positions, "instrument.regime=far")
    with pytest.raises(ValueError, match=r"steps of .*positions\.unit"):
        lab.load(path, positions)


@pytest.mark.parametrize("pitch", ["4 m", "4 um"])
def test_leds_in_the_wrong_unit(tmp_path, pitch):
    np.save(tmp_path / "a.npy", np.ones((9, 24, 24)))
    optics = {"wavelength": 5e-7, "pixel": 2e-6, "na": 0.1, "height": 0.1}
    grid = {"shape": [3, 3], "pitch": pitch, "order": "raster"}
    instrument = {"kind": "fourier_ptychography", "grid": grid, **optics}
    with pytest.raises(ValueError, match=f"LEDs are {pitch} apart"):
        pr.load(tmp_path / "a.npy", {"instrument": instrument})


@pytest.mark.parametrize("group", ["positions", "grid"])
def test_an_odd_spacing_that_is_meant(tmp_path, group):
    np.save(tmp_path / "a.npy", np.ones((4, 8, 8)))
    np.save(tmp_path / "far_apart.npy", 100.0 * np.indices((2, 2)).reshape(2, 4).T)
    if group == "grid":
        instrument = {"kind": "fourier_ptychography", "wavelength": 5e-7, "pixel": 2e-6, "na": 0.1}
        instrument["height"], places = 0.1, {"shape": [2, 2], "pitch": 4e-6, "order": "raster"}
    else:
        instrument = {
            "kind": "ptychography",
            "regime": "far",
            "centered": True,
            "refine": ["probe"],
        }
        places = {"file": str(tmp_path / "far_apart.npy"), "unit": "pixel"}
    with pytest.raises(ValueError, match=f"instrument.{group}.check_unit to false"):
        pr.load(tmp_path / "a.npy", {"instrument": instrument | {group: places}})
    meant = instrument | {group: places | {"check_unit": False}}
    assert pr.load(tmp_path / "a.npy", {"instrument": meant}).op.measurement_shape == (4, 8, 8)


CAPPED = """
import resource, sys
from torchpr.cli import main
import torchpr.commands.reconstruct
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and a working RLIMIT_AS")
def test_a_size_within_the_limits_is_held_against_ulimit(tmp_path):
    path = declaring(tmp_path / "a.cxi", {f"{DETECTOR}/data": (25, 9000, 9000)})
    command = [sys.executable, "-c", CAPPED, "reconstruct", path, "--out", tmp_path / "out"]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (run.returncode, "Traceback" in run.stderr) == (2, False)
    assert "needs 3.6 GiB of memory" in run.stderr
