"""deepinv's plug-and-play with our denoiser, on the draws that `torchpr evaluate` scores.

It runs proximal gradient descent on the amplitude loss, from our plain solver's result. Its σ and
its number of steps are chosen for each row by the truth of the packaged photograph, so unlike
`pr.pretrained` it is not blind to the noise. Both are scored on the first draw of each image.
"""

import argparse
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import fmean

import deepinv
import torch
from torch import Tensor

import torchpr as pr
from torchpr.experiment.simulation import load
from torchpr.io.images import SAMPLE, read_image
from torchpr.problem.coverage import Coverage
from torchpr.training.evaluation.scoring import score_image
from torchpr.training.evaluation.settings import FOLDER, EvaluateConfig
from torchpr.training.image_sets import folder_images

ROWS = ["prdeep", "one-mask", "read-noise", "background", "fourier"]
ROWS += ["complex-masks", "ptychography", "fourier-ptychography", "holography"]
SIGMAS = [0.0125 * 2 ** (k / 2) for k in range(13)]  # over the root mean square of x
STEPS = 4, 15, 60, 240
DENOISER = pr.priors.Learned()


def plug_and_play(
    op: pr.Operator, *, real: bool, sigma: float, steps: int
) -> Callable[[Tensor], Tensor]:
    def recover(b: Tensor) -> Tensor:
        start = "auto" if op.structured else "flat"
        plain = pr.AlternatingGradient(op, noise="shot", real=real, start=start, check=False)
        if isinstance(op, pr.OversampledFourier):
            plain = pr.HybridInputOutput(op, real=real, prior=pr.priors.NonNegative())
        x, light = plain(b).to(torch.complex64), Coverage.of(plain.prepare(b)[0]).light.max()
        physics = deepinv.physics.PhaseRetrieval(
            deepinv.physics.LinearPhysics(
                A=lambda x, **_: op.field(x), A_adjoint=lambda u, **_: op.adjoint(u)
            )
        )
        solver = deepinv.optim.optim_builder(
            "PGD",
            steps,
            {"stepsize": 0.9 / float(light), "g_param": sigma * float(x.abs().median())},
            deepinv.optim.AmplitudeLoss(),
            deepinv.optim.PnP(lambda x, s: DENOISER(x.real if real else x, s).to(x.dtype)),
            custom_init=lambda *_: {"est": (x, x)},
        )
        x = solver(b.clamp_min(0), physics)
        return x.real if real else x

    return recover


def score(config: EvaluateConfig, method: Callable, name: str, picture: Tensor) -> float:
    method = partial(method, real=config.real)
    return fmean(score_image([method], picture, name, config, torch.device("cpu"))[0][0])


def best_settings(config: EvaluateConfig) -> dict[str, float]:
    """Climb through σ for more and more steps, for as long as they help."""
    portrait = read_image(SAMPLE, grey=True)[0, :128, 48:176]
    config = config.model_copy(update={"draws": 1 if config.real else 5})  # every kind of object

    @cache
    def quality(steps: int, k: int) -> float:
        method = partial(plug_and_play, sigma=SIGMAS[k], steps=steps)
        return score(config, method, "sample", portrait)

    best, k = None, len(SIGMAS) // 2
    for steps in STEPS:
        while True:
            near = range(max(k - 1, 0), min(k + 2, len(SIGMAS)))
            if (higher := max(near, key=partial(quality, steps))) == k:
                break
            k = higher
        if best and quality(steps, k) < quality(*best):
            break
        best = steps, k
    steps, k = best
    return {"sigma": SIGMAS[k], "steps": steps}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of test images")
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS)
    args = parser.parse_args()
    images = folder_images(args.folder, print)
    pictures = [(name, images.read(k)[0]) for k, name in enumerate(images.names)]
    for row in args.only:
        whole = load(EvaluateConfig, row, ["draws=1"], FOLDER)
        for alpha in whole.levels:
            config = whole.model_copy(update={"alpha": alpha and [alpha]})
            settings = best_settings(config)
            theirs, ours = (
                fmean(score(config, method, *named) for named in pictures)
                for method in (partial(plug_and_play, **settings), pr.pretrained)
            )
            print(f"{row}, alpha {alpha}: {theirs:.2f} dB with {settings}; ours {ours:.2f}")
