import json

import numpy as np
import pytest
import tifffile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image

FACE = read_image(SAMPLE, grey=True)[0, 44:68, 96:120]
OPTICS = {"wavelength": 5e-7, "pixel": 2e-6, "distance": [2e-5, 6e-5, 1.5e-4, 3e-4]}


@pytest.mark.parametrize("real", [False, True])
def test_the_map_is_as_large_as_the_error_of_the_result(real, tmp_path):
    x = 5 * (0.5 + FACE) if real else torch.polar(0.5 + FACE / 2, 0.3 * FACE.T)
    op = pr.Propagation((24, 24), **OPTICS)
    np.save(tmp_path / "frames.npy", pr.noise.Poisson(100)(op(x)).numpy())
    config = {"instrument": {"kind": "holography", "background": 1, **OPTICS}}
    config |= {"solver": {"real": real}, "output": {"samples": 2}}
    out = tmp_path / "out"
    result = pr.load(tmp_path / "frames.npy", config=config).reconstruct(out=out).x
    expected = torch.from_numpy(tifffile.imread(out / "uncertainty.tif"))
    error = pr.align(x, result, dim=(0, 1)) - result
    assert expected.shape == (24, 24) and 0.7 < expected.norm() / error.norm() < 1.5
    share = json.loads((out / "report.json").read_text())["uncertainty"]
    assert share == pytest.approx((expected.norm() / result.norm()).item(), rel=1e-3)
    tags = EventAccumulator(str(out)).Reload().Tags()
    assert "solve/uncertainty" in tags["images"] and tags["scalars"]


def test_a_signal_that_is_no_picture_is_refused_before_the_fit(tmp_path):
    op = pr.CodedDiffraction.random(32, 6)
    np.save(tmp_path / "frames.npy", op(torch.rand(32)).numpy())
    config = {"instrument": {"kind": "python", "factory": lambda: op}, "output": {"samples": 2}}
    with pytest.raises(ValueError, match="needs one 2-D picture"):
        pr.load(tmp_path / "frames.npy", config=config).reconstruct(out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
