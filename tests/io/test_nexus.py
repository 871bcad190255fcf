"""Geometry in CXI, NeXus and PtyLab files is either followed, or named in a warning."""

import warnings

import h5py
import lab_scans as lab
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_scans import CORNERS, FAR_PIXEL, corners, load, save_cxi
from scipy.spatial.transform import Rotation

from torchpr.io.geometry import read_geometry

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FRAMES = lab.far_frames().astype(np.float32)
ROWS, COLUMNS = CORNERS.T * FAR_PIXEL
X, Y, Z = np.eye(3)
STAGE, DETECTOR = "entry/sample/transformations", "entry/instrument/detector"
CXI_DETECTOR, CXI_SAMPLE = "entry_1/instrument_1/detector_1", "entry_1/sample_1/geometry_1"
SCAN = [("horizontal", COLUMNS * 1e6, "um", X), ("vertical", ROWS * 1e3, "mm", Y)]


def put(file, name, value, unit=None, **attributes):
    file.pop(name, None)
    file[name] = value
    file[name].attrs.update(attributes | ({"units": unit} if unit else {}))


def chain(file, owner, links, spell="{}"):
    """Links of (name, values, unit, vector), from the owner outward."""
    file[f"{owner}/depends_on"] = f"transformations/{links[0][0]}"
    carriers = [spell.format(link[0]) for link in links[1:]] + ["."]
    for (name, values, unit, vector), carrier in zip(links, carriers, strict=True):
        kind = "rotation" if unit in ("deg", "rad") else "translation"
        attributes = {"vector": vector, "transformation_type": kind, "depends_on": carrier}
        put(file, f"{owner}/transformations/{name}", values, unit, **attributes)


def save_nexus(path, links=SCAN, arm=None, spell="{}", **fields):
    with h5py.File(path, "w") as file:
        file.create_group("entry").attrs["NX_class"] = "NXentry"
        put(file, f"{DETECTOR}/data", FRAMES)
        put(file, f"{DETECTOR}/x_pixel_size", 0.1, "mm")
        put(file, "entry/instrument/beam/incident_wavelength", 1.0, "angstrom")
        chain(file, "entry/sample", links, spell)
        chain(file, DETECTOR, [("z", 800, "mm", Z), *(arm or [])])
        for name, value in fields.items():
            put(file, name, *value) if isinstance(value, tuple) else put(file, name, value)
    return path


def assert_is_the_scan(path):
    _, setup = load(path, "frames.center=null", "instrument.centered=true")
    np.testing.assert_allclose(corners(setup), CORNERS, atol=2e-3)


@settings(max_examples=12)
@given(
    stage=st.floats(-180, 180),
    camera=st.floats(-180, 180),
    mounted=st.sampled_from([(X, Y), (Y, X), (-X, Y), (-Y, -X)]),
    flipped=st.booleans(),
    spell=st.sampled_from(["{}", f"/{STAGE}/{{}}", f"{STAGE}/{{}}", "../transformations/{}"]),
)
def test_any_stage_under_any_camera(tmp_path_factory, stage, camera, mounted, flipped, spell):
    # The probe moves along the camera's rows and columns, and the sample the other way.
    sample = Rotation.from_euler("z", camera, degrees=True).apply(np.c_[COLUMNS, ROWS, 0 * ROWS])
    on_stage = Rotation.from_euler("yz", [180 * flipped, stage], degrees=True).inv().apply(sample)
    links = [(f"m{i}", 1e6 * on_stage @ axis + 40, "um", axis) for i, axis in enumerate(mounted)]
    links += [("focus", np.full(25, 3.0), "mm", Z), ("omega", 180.0 * flipped, "deg", Y)]
    links += [("chi", np.radians(stage), "rad", Z)]
    path = tmp_path_factory.mktemp("nexus") / "a.nxs"
    assert_is_the_scan(save_nexus(path, links, [("roll", camera, "deg", Z)], spell))


def test_motors_with_free_names_and_no_chain(tmp_path):
    with h5py.File(save_nexus(tmp_path / "a.nxs"), "a") as file:
        del file["entry/sample/depends_on"], file[f"{STAGE}/horizontal"].attrs["depends_on"]
        put(file, f"{STAGE}/horizontal_end", 1e6 * COLUMNS + 1, "um", vector=X)
    assert_is_the_scan(tmp_path / "a.nxs")


def test_a_module_gives_the_axes_and_the_pitch(tmp_path):
    path = save_nexus(tmp_path / "a.nxs", [("a", -COLUMNS, "m", X), ("b", ROWS, "m", Y)])
    with h5py.File(path, "a") as file:
        del file[f"{DETECTOR}/x_pixel_size"]
        file.create_group(f"{DETECTOR}/module").attrs["NX_class"] = "NXdetector_module"
        step = {"transformation_type": "translation", "depends_on": "../transformations/z"}
        for name, vector in (("fast", X), ("slow", -Y)):
            put(file, f"{DETECTOR}/module/{name}_pixel_direction", 1e-4, "m", vector=vector, **step)
    assert_is_the_scan(path)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"links": [("phi", 40, "deg", Y), *SCAN]}, r"tilted by 40° \(.*phi = 40°"),
        ({"links": [("phi", np.linspace(-2, 2, 25), "deg", Y), *SCAN]}, "phi .* through 4°"),
        ({"links": [*SCAN, ("depth", ROWS, "m", Z)]}, "depth .* along the beam"),
        ({"links": [*SCAN, ("piezo", ROWS / 3, "m", X)]}, "piezo .* across the beam"),
        ({"links": [SCAN[0], ("skew", ROWS, "m", X + Y)]}, "not square"),
        ({"spell": "gone/{}"}, "which the file lacks"),
        ({"spell": "horizontal"}, "depends on itself"),
        ({"arm": [("two_theta", 25, "deg", X)]}, r"tilted to the beam by 25° \(.*two_theta"),
        ({"arm": [("slide", np.arange(25.0), "mm", X)]}, "slide .* moves the detector"),
        ({f"{DETECTOR}/polar_angle": (0.5, "rad")}, "polar_angle .* 28.6°"),
        ({f"{DETECTOR}/image_key": np.eye(25)[3] * 2}, "image_key .* from frame 3"),
        ({f"{DETECTOR}/flatfield": FRAMES[0], f"{DETECTOR}/flatfield_applied": False}, "flat"),
        ({"entry/sample/rotation_angle": (30, "degrees")}, "rotation_angle .* 30°"),
        ({"entry/instrument/beam/incident_energy_spread": (500, "eV")}, "bandwidth of 4.0%"),
    ],
)
def test_what_nexus_says_and_no_model_has_is_named(tmp_path, layout, message):
    with pytest.warns(UserWarning, match=f"{message}.*not modelled"):
        read_geometry(save_nexus(tmp_path / "a.nxs", **layout))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        (f"{CXI_SAMPLE}/orientation", [0.5, 0, 0.866, 0, 1, 0], "orientation .* by 60°"),
        (f"{CXI_SAMPLE}/orientation", [[1, 0, 0, 0, 0.94, 0.342]] * 25, "orientation .* by 20°"),
        (f"{CXI_SAMPLE}/orientation", [0, 1, 0, 1, 0, 0], None),
        (f"{CXI_SAMPLE}/orientation", [0.0] * 6, None),
        (f"{CXI_SAMPLE}/surface_normal", [1, 0, 1], "surface_normal .* by 45°"),
        (f"{CXI_SAMPLE}/translation", np.c_[COLUMNS, ROWS, ROWS], "along the beam"),
        (f"{CXI_DETECTOR}/basis_vectors", [[-Y, -X], [Y, -X]], "differs between frames"),
        (f"{CXI_DETECTOR}/basis_vectors", [-Y, -0.8 * X + 0.6 * Z], "by 36.9°"),
        (f"{CXI_DETECTOR}/basis_vectors", np.ones((4, 4)), r"shape \(4, 4\)"),
        (f"{CXI_DETECTOR}/corner_position", np.c_[0 * ROWS, 1e5 * ROWS, 1 + ROWS], "differs"),
    ],
)
def test_what_cxi_says_and_no_model_has_is_named(tmp_path, name, value, message):
    with h5py.File(save_cxi(tmp_path / "a.cxi", FRAMES), "a") as file:
        put(file, name, value)
    if message is None:
        assert_is_the_scan(tmp_path / "a.cxi")
        return
    with pytest.warns(UserWarning, match=f"{message}.*not modelled"):
        read_geometry(tmp_path / "a.cxi")


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1)])
def test_basis_vectors_for_each_frame(tmp_path, order):
    bases = np.tile(lab.PITCH * np.array([X, -Y]), (25, 1, 1)).transpose(order)
    assert_is_the_scan(save_cxi(tmp_path / "a.cxi", FRAMES, basis=(X, -Y), basis_vectors=bases))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"theta": (45,)}, "theta .* 45°"),
        ({"spectralDensity": [5e-7, 6e-7]}, "spectralDensity .* 500 nm to 600 nm"),
        ({"theta": (0,), "spectralDensity": [5e-7]}, None),
    ],
)
def test_what_ptylab_says_and_no_model_has_is_named(tmp_path, fields, message):
    usual = {"ptychogram": FRAMES, "encoder": CORNERS, "dxd": (1e-5,), "wavelength": (5e-7,)}
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        for name, value in (usual | fields).items():
            file.create_dataset(name, data=value, dtype="f")
    with warnings.catch_warnings(record=True) if message is None else pytest.warns(match=message):
        assert read_geometry(tmp_path / "a.hdf5").wavelength == 5e-7


@pytest.mark.parametrize(
    ("source", "where", "energy", "wavelength"),
    [
        ({"probe": "electron"}, "beam/energy", (200, "keV"), 2.5079e-12),
        ({"probe": np.bytes_("Electrons")}, "source/voltage", (300, "kV"), 1.9687e-12),
        ({"probe": "electron"}, "source/energy", (1, "MeV"), 0.87192e-12),
        ({"probe": "neutron"}, "beam/incident_energy", (25.3, "meV"), 1.7982e-10),
        ({"probe": "x-ray"}, "beam/energy", (12.3984, "KeV"), 1e-10),
        (
            {"probe": "electron", "type": "Synchrotron X-ray Source"},
            "beam/energy",
            (12398.4, "eV"),
            1e-10,
        ),
    ],
)
def test_the_wavelength_of_particles(tmp_path, source, where, energy, wavelength):
    fields = {f"entry/instrument/source/{name}": value for name, value in source.items()}
    fields |= {"entry/instrument/beam/incident_wavelength": 0, f"entry/instrument/{where}": energy}
    found = read_geometry(save_nexus(tmp_path / "a.nxs", **fields)).wavelength
    assert found == pytest.approx(wavelength, rel=1e-4, abs=0)


FIELDS = [f"{DETECTOR}/{name}" for name in ("distance", "basis_vectors", "corner_position")]
FIELDS += [f"{DETECTOR}/{name}" for name in ("saturation_value", "polar_angle", "depends_on")]
FIELDS += [f"entry/sample/geometry/{name}" for name in ("orientation", "translation")]
FIELDS += [f"{STAGE}/vertical", "entry/instrument/beam/incident_wavelength", "entry/definition"]


@settings(max_examples=50)
@given(
    name=st.sampled_from(FIELDS),
    shape=st.sampled_from([(), (0,), (1,), (3,), (6,), (2, 3), (25,), (25, 3), (3, 25), (5, 5, 2)]),
    value=st.sampled_from([0, -1, 2.5, np.nan, np.inf, 1j, True, np.bytes_("x")]),
    unit=st.sampled_from([None, "mm", "deg", "parsec", 3]),
    vector=st.sampled_from([X, 0 * X, [1, 0], "x", np.nan * X]),
)
def test_any_odd_field_leaves_a_sound_geometry(tmp_path_factory, name, shape, value, unit, vector):
    with h5py.File(path := save_nexus(tmp_path_factory.mktemp("odd") / "a.nxs"), "a") as file:
        put(file, name, np.full(shape, value), unit, vector=vector)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        found = read_geometry(path)
    lengths = [found.wavelength, found.distance, *(found.pixel or ())]
    assert all(length is None or 0 < length < np.inf for length in lengths)
    assert np.isfinite(found.rotation)
