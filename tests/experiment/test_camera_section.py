"""The `camera:` section of `torchpr reconstruct`."""

import json

import numpy as np
import pytest
import torch
import yaml

import torchpr as pr
from torchpr.cli import main
from torchpr.training.evaluation.raster import scan

OPTICS = {"wavelength": 5e-7, "distance": [1e-5, 4e-5, 9e-5, 16e-5, 25e-5, 37e-5]}


def reconstruct(folder, **config):
    (folder / "lab.yaml").write_text(yaml.safe_dump(config))
    words = [folder / "b.npy", "--config", folder / "lab.yaml", "--out", folder / "out"]
    if main(["reconstruct", *map(str, words), "--overwrite"]):
        return None
    report = json.loads((folder / "out/report.json").read_text())
    return torch.from_numpy(np.load(folder / "out/result.npy")), report


def test_its_values_follow_binning_and_the_flat_field(tmp_path, capsys):
    x = 1 + 0.3 * torch.randn(16, 16, dtype=torch.complex64)
    light = pr.Propagation((16, 16), pixel=2e-6, **OPTICS)(x)
    fine = light.repeat_interleave(2, 1).repeat_interleave(2, 2)
    np.save(tmp_path / "b.npy", 100 + pr.noise.Camera(read=20, background=150, gain=2)(600 * fine))
    config = {
        "frames": {"dark": 100, "binning": 2},
        "instrument": {"kind": "holography", "pixel": 1e-6, "background": 600, **OPTICS},
        "solver": {"max_steps": 60},
    }
    found, report = reconstruct(
        tmp_path, camera={"gain": 2, "read": 20, "background": 150}, **config
    )
    assert pr.relative_error(found, x, dim=(0, 1)) < 0.05
    mean = 1200 * light + 600  # electrons in a binned pixel
    expected = (((mean + 4 * 400) / (4 * mean)).mean() / mean.mean()).sqrt()
    assert report["noise_floor"] == pytest.approx(expected.item(), rel=0.1)
    assert "keep_negative: true" in (tmp_path / "out/config.yaml").read_text()
    assert reconstruct(tmp_path, camera={"read": 20}, **config) is None
    assert "read is in electrons" in capsys.readouterr().err


@pytest.mark.parametrize("camera", [{}, {"gain": 1, "read": 3, "background": 20}], ids=str)
def test_a_scan_sees_through_stray_light(tmp_path, camera):
    op = scan(6, step=3, frame=16)
    x = torch.exp(1j * torch.rand(op.signal_shape))
    np.save(tmp_path / "b.npy", pr.noise.Camera(read=3, background=20, gain=1)(900 * op(x)))
    np.save(tmp_path / "probe.npy", 30 * op.probe())
    np.save(tmp_path / "at.npy", torch.cartesian_prod(*2 * [3.0 * torch.arange(6)]))
    instrument = {"kind": "ptychography", "regime": "far", "centered": False}
    instrument |= {"probe": {"file": "probe.npy"}, "positions": {"file": "at.npy", "unit": "pixel"}}
    config = {"instrument": instrument, "solver": {"max_steps": 20}}
    plain, told = (
        pr.relative_error(found[8:-8, 8:-8], x[8:-8, 8:-8], dim=(0, 1))
        for found, _ in (
            reconstruct(tmp_path, **config, **more) for more in ({}, {"camera": camera})
        )
    )
    assert told < 0.7 * plain
