"""The trained network that comes with the package."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchpr.functional import abs2
from torchpr.networks.designs import DESIGNS, build, weights_of
from torchpr.operators.coded import CodedDiffraction
from torchpr.tensors import readable, real_dtype
from torchpr.weights import FOLDER

WEIGHTS = FOLDER / "refiner-1.npz"

_MASKS = range(2, 9)
_INSTEAD = "Use AlternatingGradient with a prior, or train a network with `torchpr train`."


def pretrained(
    op: CodedDiffraction,
    *,
    views: int = 1,
    weights: str | Path | None = None,
    check: bool = True,
) -> nn.Module:
    """A trained network for real images in [0, 1], under coded diffraction with shot noise.

    It takes any image size and 2 to 8 random phase or octanary masks, and finds the noise level
    from b. Call it like a solver, `net(b, x0=None, valid=None)`; it is an ordinary module that
    can be fine-tuned.

    Args:
        op: The masks. The network takes their device and precision.
        views: Average this many flips and turns of the image, 1 to 8; time grows in proportion.
        weights: A weights.npz or checkpoint.npz of `torchpr train`, in place of the shipped ones.
        check: Look for NaN, infinity and an image far outside [0, 1] in each call's input.

    Example:
        >>> op = pr.CodedDiffraction.random((32, 32), num_masks=4, kind="phase")
        >>> x = torch.linspace(0, 1, 32).expand(1, 32, 32)
        >>> b = pr.noise.PrDeep(27)(op(x))
        >>> plain = pr.AlternatingGradient(op, noise="shot", real=True)
        >>> bool(pr.psnr(pr.pretrained(op)(b), x) > pr.psnr(plain(b), x) + 10)
        True
    """
    from torchpr.weights.archive import read_archive

    if not isinstance(op, CodedDiffraction):
        raise ValueError(
            f"The network is for CodedDiffraction, not {type(op).__name__}. {_INSTEAD}"
        )
    if len(op.signal_shape) != 2:
        raise ValueError(
            f"The network is for 2-D images, not signals of shape {tuple(op.signal_shape)}. "
            "Put colour channels on a batch axis, with masks of shape (L, H, W)."
        )
    masks = op.masks().detach()
    if weights is None:
        _require_familiar(masks)
        weights = WEIGHTS
    archive = read_archive(weights)
    model = archive.header["model"]
    if model["design"] not in DESIGNS:
        raise ValueError(f"{weights} has the unknown design {model['design']!r}; upgrade torchpr")
    options: dict[str, Any] = {} if views == 1 else {"views": views}
    with torch.device("meta"):  # sizes in a file are not trusted until its arrays bear them out
        outline = build(op, model)
    archive.require("weights", weights_of(outline))
    network = build(op, model, check=check, **options)
    archive.load("weights", weights_of(network))
    return network.to(masks.device, real_dtype(masks.dtype))


def _require_familiar(masks: Tensor) -> None:
    """Refuse masks that are unlike those of training: independent, with phases all round."""
    count, height, width = masks.shape[-3:]
    if count not in _MASKS:
        raise ValueError(
            f"The network is for {_MASKS[0]} to {_MASKS[-1]} masks, not {count}. {_INSTEAD}"
        )
    if not readable(masks):
        return
    masks = masks / masks.abs().amax((-3, -2, -1), keepdim=True)
    masks = masks / abs2(masks).mean((-3, -2, -1), keepdim=True).sqrt()
    chance = 0.2 + 4 / math.sqrt(height * width)  # what a mean over one random mask stays below

    def biased(t: Tensor) -> bool:
        return bool((t.sum((-2, -1)).abs() / (height * width) > chance).any())

    def smooth(m: Tensor) -> bool:
        return biased(m[..., 1:] * m[..., :-1].conj())

    if not (masks.abs() > 0.25).all():
        fault = "have dark pixels"
    elif not masks.is_complex() or biased(masks) or biased(masks * masks):
        fault = "are real, or favour some phases"
    elif smooth(masks) or smooth(masks.mT):
        fault = "are smooth"
    elif any(biased(masks * masks.roll(k, -3).conj()) for k in range(1, count // 2 + 1)):
        fault = "repeat one another"
    else:
        return
    raise ValueError(
        "The network is for random phase or octanary masks, like those of "
        f"CodedDiffraction.random, and these {fault}. {_INSTEAD}"
    )
