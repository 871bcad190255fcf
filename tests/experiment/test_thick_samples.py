"""`torchpr reconstruct` with `depths`: the settings, the stack for ImageJ, and the preview."""

import json

import numpy as np
import pytest
import tifffile
import torch
from thick_cases import LEDS, microscope, ptychography, sample

import torchpr as pr
from torchpr.experiment import preview, results

pytestmark = pytest.mark.filterwarnings("ignore:.*valid measurements cannot determine")

SHORT = {"solver": {"max_steps": 20}, "output": {"resolution": False}}


@pytest.fixture
def leds(tmp_path):
    """A microscope's frames, each of its own brightness, and a function that loads them."""
    level = torch.linspace(800, 1200, 25)
    op = microscope([-4e-6, 2e-6, 8e-6], margin=2, medium_index=1.33, gains=level.sqrt())
    arrays = {"b": op(sample(op.signal_shape)), "leds": op.leds(), "level": level}
    np.savez(tmp_path / "b.npz", **arrays)
    instrument = LEDS | {"kind": "fourier_ptychography", "leds": {"key": "leds", "unit": "m"}}
    instrument |= {"depths": {"first": "-4 um", "last": "8 um", "slices": 3}, "medium_index": 1.33}

    def load(sections=SHORT, **settings):
        own = instrument | {"brightness": {"key": "level"}} | settings
        config = {"frames": {"key": "b"}, "instrument": own} | sections
        return pr.load(tmp_path / "b.npz", config=config)

    return load


def test_a_microscope_writes_a_stack_with_its_scale(leds, tmp_path):
    experiment = leds()
    result = experiment.reconstruct(out=tmp_path / "out")
    assert experiment.op.margin == 2 and result.x.shape == (3, 20, 20)
    b = experiment.read()[0]
    assert (experiment.op(result.x).sqrt() - b.sqrt()).norm() < 0.02 * b.sqrt().norm()
    assert result.x.abs().mean().item() == pytest.approx(1, abs=0.1)
    assert result.x[:, 2:-2, 2:-2].mean((1, 2)).angle().abs().max() < 1e-4
    with tifffile.TiffFile(tmp_path / "out" / "phase.tif") as stack:
        scale, (pixels, length) = stack.imagej_metadata, stack.pages[0].tags["XResolution"].value
        assert stack.series[0].axes == "ZYX"
        assert np.allclose(stack.asarray(), result.x.angle(), atol=1e-6)
    assert (scale["unit"], scale["slices"], scale["Labels"]) == ("um", 3, ["-4 um", "2 um", "8 um"])
    assert (scale["spacing"], length / pixels) == pytest.approx((6, 0.5))
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert report["depths"] == pytest.approx([-4e-6, 2e-6, 8e-6])
    assert (tmp_path / "out" / "preview.png").stat().st_size > 10_000


@pytest.mark.parametrize("depths", [["0 um"], ["0 um", "5 um"]])
def test_a_scan_fits_its_probe_through_slices_and_resumes(depths, tmp_path, monkeypatch):
    true = ptychography([0, 5e-6][: len(depths)])
    b = true(sample(true.signal_shape))
    np.savez(tmp_path / "b.npz", b=b, probe=1.1 * true.probe(), at=true.positions())
    instrument = {"kind": "ptychography", "regime": "far", "centered": False, "depths": depths}
    instrument |= {key: getattr(true, key)().item() for key in ("wavelength", "distance", "pixel")}
    instrument |= {"positions": {"key": "at", "unit": "m"}, "probe": {"key": "probe"}}
    config = {"frames": {"key": "b"}, "instrument": instrument | {"refine": ["probe", "positions"]}}
    monkeypatch.setattr(results, "_write_preview", lambda *_: None)
    for steps in (4, 12):
        experiment = pr.load(tmp_path / "b.npz", config=config | {"solver": {"max_steps": steps}})
        result = experiment.reconstruct(out=tmp_path / "out", resume=steps > 4)
    assert len(result.x) == len(depths)
    assert (experiment.op(result.x).sqrt() - b.sqrt()).norm() < 0.04 * b.sqrt().norm()
    assert json.loads((tmp_path / "out" / "report.json").read_text())["resolution"] > 0


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"depths": ["8 um", "2 um"]}, "must rise along the light's path"),
        ({"depths": {"first": "8 um", "last": 0, "slices": 3}}, "must rise"),
        ({"depths": [0, 4, 8]}, "in metres"),
        ({"depths": {"last": "8 um"}}, "slices"),
        ({"depths": "8 um"}, "a list of lengths, or a range"),
        ({"depths": {"last": "8 um", "slices": 9999}, "margin": 600}, "volume of 9999 slices"),
        ({"depths": None}, "medium_index .* needs depths"),
        ({"gains": {"key": "level"}}, "not both"),
    ],
)
def test_bad_settings_are_named(leds, settings, message):
    with pytest.raises(ValueError, match=message):
        leds(**settings)


def test_the_preview_shows_slices_and_a_cut_through_the_busiest_row():
    amplitude, lit = np.ones((9, 12, 10)), np.ones((9, 12, 10), bool)
    amplitude[6, 4, 3] = 0
    lit[:, 11, ::2] = False  # the ragged rim of a scan is no structure
    pictures = {"amplitude": amplitude, "phase": 0 * amplitude}
    figure = preview._volumes(pictures, lit, [1e-6, 1e-6], np.arange(9) * 5e-6)
    *slices, side = figure.subfigs[0].axes[:8]
    assert [axes.get_title() for axes in slices[::3]] == ["0 µm", "20 µm", "40 µm"]
    assert np.array_equal(side.collections[0].get_array(), amplitude[:, 4])
