"""The trained networks that come with the package, and the choice between them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchpr.networks.blend import Blend, suits_refiner
from torchpr.networks.common import require_images
from torchpr.networks.designs import DESIGNS, build, weights_of
from torchpr.networks.universal import Universal
from torchpr.noise.model import Model
from torchpr.noise.named import Noise
from torchpr.operators.base import Operator
from torchpr.operators.coded import CodedDiffraction
from torchpr.priors import Learned
from torchpr.priors.external import External
from torchpr.solvers.base import as_operator
from torchpr.tensors import real_dtype
from torchpr.weights import FOLDER

WEIGHTS = FOLDER / "refiner-1.npz"


def pretrained(
    op: Operator | None,
    *,
    real: bool = True,
    rgb: bool = False,
    denoiser: Callable[[Tensor, Tensor], Tensor] | None = None,
    views: int = 1,
    noise: Noise | Model | None = None,
    weights: str | Path | None = None,
    check: bool = True,
) -> nn.Module:
    """A trained network that recovers a 2-D signal through any operator.

    It finds the shot noise, read noise and background from b. Call it like a solver,
    `net(b, x0=None, valid=None)`; it is an ordinary module that can be fine-tuned.
    `net.sample(b, n)` draws n reconstructions, whose spread shows how sure it is.

    Args:
        op: The operator. The network takes its device and precision. With None it holds no
            operator: call it as `net(b, op=op)`, and move it with `.to()` like any module.
        real: The result is a real image in [0, 1]. If False, it is a complex object in any units.
        rgb: b is (*batch, 3, *op.measurement_shape), and its three channels are one picture.
        denoiser: Any f(x, sigma) in place of the shipped network, such as `priors.Diffusion`. It
            takes real pictures (B, C, H, W) in [0, 1] with their σ, (B, 1, 1, 1), and returns them
            without the noise. C is 3 with `rgb`, and otherwise 1.
        views: Average this many flips and turns of the image, 1 to 8; time grows in proportion.
        noise: A `noise.Model`, such as a known `Camera` or a likelihood for outliers. It says how
            the pixels weigh against each other; the overall level of the noise is still found.
        weights: A weights.npz or checkpoint.npz of `torchpr train`, in place of the shipped ones.
        check: In each call, look for NaN, infinity and a real image far outside [0, 1], and give a
            `MisfitWarning` if the result does not explain b. This waits for the device.

    Example:
        >>> op = pr.CodedDiffraction.random((32, 32), num_masks=4, kind="phase")
        >>> x = torch.linspace(0, 1, 32).expand(1, 32, 32)
        >>> b = pr.noise.PrDeep(27)(op(x))
        >>> plain = pr.AlternatingGradient(op, noise="shot", real=True)
        >>> bool(pr.psnr(pr.pretrained(op)(b), x) > pr.psnr(plain(b), x) + 10)
        True
    """
    if op is not None:
        require_images(as_operator(op))
    options: dict[str, Any] = (
        {"check": check} if noise is None else {"check": check, "noise": noise}
    )
    if denoiser is not None:
        if weights is not None or views != 1:
            raise ValueError(
                "weights= and views= are for our networks; leave them or denoiser= out"
            )
        own = denoiser if isinstance(denoiser, Learned) else External(denoiser)
        network: nn.Module = Universal(op, own, real=real, **options)
    elif weights is not None:
        network = _from_file(op, weights, real=real, views=views, **options)
    elif real and not rgb and (op is None or suits_refiner(op)):
        network = _blend(op, views=views, **options)
    else:
        network = Universal(op, Learned(views=views), real=real, **options)
    if rgb:
        if not isinstance(network, Universal):
            raise ValueError(f"rgb=True needs weights of a denoiser, unlike {weights}")
        network.rgb = network.couples_items = True
    if op is None:
        return network
    like = op._like()
    if denoiser is not None and not isinstance(denoiser, Learned):
        return network.to(like.device)  # a large model keeps its own precision
    return network.to(like.device, real_dtype(like.dtype))


def _from_file(
    op: Operator | None, path: str | Path, *, real: bool, views: int, **options: Any
) -> nn.Module:
    from torchpr.weights.archive import read_archive

    archive = read_archive(path)
    model = archive.header["model"]
    if ":" in model["design"]:
        raise ValueError(
            f"{path} holds your own model, {model['design']}. Build it, and load the arrays "
            "named weights/… into it: a file never chooses code to run."
        )
    if model["design"] not in DESIGNS:
        raise ValueError(f"{path} has the unknown design {model['design']!r}; upgrade torchpr")
    if model["design"] == "refiner" and not (real and isinstance(op, CodedDiffraction | None)):
        raise ValueError(
            f"{path} holds a refiner, which is for real images under CodedDiffraction. Leave "
            "weights= out, or train the design 'denoiser' or 'unrolled'."
        )
    if model["design"] == "refiner" and "noise" in options:
        raise ValueError(
            f"{path} holds a refiner, which knows only shot noise. Leave noise= or weights= out, "
            "or train the design 'denoiser' or 'unrolled'."
        )
    for_complex = not any(".net." in name for name in archive.group("weights"))
    if model["design"] == "unrolled" and real == for_complex:
        raise ValueError(
            f"{path} was trained on {'complex objects' if real else 'real images'}. Pass "
            f"real={not real}, or give `torchpr evaluate` that run's config.yaml as --config."
        )
    kind: dict[str, Any] = {} if real else {"real": False}
    with torch.device("meta"):  # sizes in a file are not trusted until its arrays bear them out
        outline = build(op, model, **kind)
    archive.require("weights", weights_of(outline))
    network = build(op, model, **options, **kind, **({} if views == 1 else {"views": views}))
    archive.load("weights", weights_of(network))
    return network


def _blend(op: Operator | None, **options: Any) -> nn.Module:
    from torchpr.weights.archive import read_archive

    archive = read_archive(WEIGHTS)
    model = archive.header["model"]
    network = Blend(op, model["widths"], model["stages"], Learned(), **options)
    own = {k: p for k, p in weights_of(network).items() if not k.startswith("denoiser.")}
    archive.load("weights", own)
    return network
