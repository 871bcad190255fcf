import subprocess
import sys
from pathlib import Path

import torch

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image
from torchpr.weights import FOLDER

RECIPE = Path(__file__).parents[2] / "recipes" / "denoiser.py"


@torch.no_grad()
def test_the_recipe_widens_a_denoiser_and_trains_it_in_colour_and_through_instruments(tmp_path):
    earlier = FOLDER / "denoiser-1.npz"
    plan = "--widths 28 48 64 96 --steps 2 --crops 1 --colour 0.5 --instruments 1 --rate 1e-4"
    command = [sys.executable, RECIPE, "--out", tmp_path, "--start-from", earlier, *plan.split()]
    subprocess.run(command, check=True, capture_output=True)
    before, after = (
        pr.priors.Learned(weights=path) for path in (earlier, tmp_path / "weights.npz")
    )
    assert after.network.colour and after.network.width == 28
    x = read_image(SAMPLE, grey=True)[0, 46:78, 96:128]
    x = x + 0.1 * torch.randn_like(x)
    assert 0 < (after(x, 0.1) - before(x, 0.1)).norm() < 0.02 * (before(x, 0.1) - x).norm()
