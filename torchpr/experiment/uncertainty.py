"""The map of uncertainty that `output.samples` asks for."""

import torch
from torch import Tensor

import torchpr as pr
from torchpr.experiment.results import well_lit, write_uncertainty
from torchpr.experiment.solving import Reconstruction
from torchpr.functional import abs2, sgn
from torchpr.monitor.pictures import colorize
from torchpr.networks.universal import Universal
from torchpr.running.folder import Output
from torchpr.running.seeds import generator_for
from torchpr.tensors import divide


def require_sampling(fit: Reconstruction) -> None:
    """Refuse, before the fit, an experiment that could not be sampled after it."""
    if len(fit.op.signal_shape) != 2 or not fit.op.linear:
        raise ValueError(
            "output.samples needs one 2-D picture behind a linear operator, and the signal has "
            f"shape {tuple(fit.op.signal_shape)}. Leave it out."
        )
    if not isinstance(fit.b, Tensor):
        raise ValueError(
            "output.samples needs all frames in memory at once, and this scan is too large. Leave "
            "it out, or use fewer or smaller frames."
        )


@torch.no_grad()
def expected_error(fit: Reconstruction, x: Tensor, progress: bool = False) -> Tensor:
    """The root mean square distance of posterior samples from x, at each pixel.

    x was found without the samples' prior. So their spread alone would understate its error.
    """
    count, noise = fit.config.output.samples, None if fit.noise == "general" else fit.noise
    assert count is not None
    denoiser = pr.priors.Learned().to(x.device, x.real.dtype)
    network = Universal(fit.op, denoiser, noise=noise, real=not x.is_complex(), check=False)
    network.bounded = False
    generator = generator_for("uncertainty")
    samples = network.sample(fit.b, count, x, fit.valid, generator=generator, progress=progress)
    overlap = (samples.conj() * x * well_lit(fit.op)).sum((1, 2), keepdim=True)
    return abs2(samples * sgn(overlap) - x).mean(0).sqrt()


def write(out: Output, fit: Reconstruction, result: pr.Result, progress: bool) -> float:
    """Write the map of x and show it in TensorBoard. Returns its relative size where x is lit."""
    x, step = result.x, int(result.steps)
    error, lit = expected_error(fit, x, progress), well_lit(fit.op)
    write_uncertainty(out.folder, error, fit.pitch())
    with out.board({}) as writer:
        writer.add_image("solve/uncertainty", colorize(error / error[lit].max(), "magma"), step)
    return divide(error[lit].norm(), x[lit].norm()).item()
