"""A diffusion model of the diffusers library as a denoiser f(x, σ)."""

from os import PathLike, fspath
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpr.tensors import Module

_PREDICTIONS = ("epsilon", "v_prediction", "sample")


class Diffusion(Module):
    """A diffusion model as `denoiser=` of `pretrained`. It needs the extra `diffusers`.

    The model must be an unconditional `UNet2DModel` that works on pixels in [−1, 1], with a
    schedule like DDPM's. As a denoiser it takes pictures (B, C, H, W) in [0, 1], and their σ. Only
    safetensors weights are read, and they are frozen.

    Args:
        model: A name on huggingface.co, such as "google/ddpm-cifar10-32", or a folder that holds a
            model and its scheduler; or a pipeline that is already loaded.
    """

    sigmas: Tensor

    def __init__(self, model: str | PathLike[str] | Any) -> None:
        super().__init__()
        if isinstance(model, str | PathLike):
            unet, scheduler = _load(fspath(model))
        elif hasattr(model, "unet") and hasattr(model, "scheduler"):
            _require_pixels(getattr(model, "config", {}))
            unet, scheduler = model.unet, model.scheduler
        else:
            raise TypeError(
                f"model must be a name, a folder or a diffusers pipeline, not "
                f"{type(model).__name__}. Wrap a lone network in DDPMPipeline(unet, scheduler)."
            )
        _require_unconditional(type(unet).__name__, unet.config)
        self.prediction = scheduler.config.get("prediction_type", "epsilon")
        if not hasattr(scheduler, "alphas_cumprod") or self.prediction not in _PREDICTIONS:
            raise _other_schedule(type(scheduler).__name__)
        self.unet = unet
        signal = scheduler.alphas_cumprod.float().clamp_min(1e-12)
        self.register_buffer("sigmas", (1 / signal - 1).sqrt().to(unet.device), persistent=False)

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        """x without its noise. `sigma` is a number, or one for each picture."""
        self._require_fit(x)
        sigma = torch.as_tensor(sigma, device=x.device).float().reshape(-1).expand(len(x))
        trained = (2 * sigma).clamp(self.sigmas[0], self.sigmas[-1])
        z, s = 2 * x.float() - 1, trained.view(-1, 1, 1, 1)
        shrunk = z * (1 + s**2).rsqrt()
        out = self.unet(shrunk.to(self.unet.dtype), self._timestep(trained)).sample
        out = out[:, : x.shape[1]].float()  # any further channels are a variance
        if self.prediction == "epsilon":
            out = z - s * out
        elif self.prediction == "v_prediction":
            out = (shrunk - s * out) * (1 + s**2).rsqrt()
        # Fainter noise gets a smaller part of the correction, as in a Wiener filter.
        part = (2 * sigma.view_as(s) / s).clamp_max(1).square()
        return x + (part * (out - z) / 2).to(x.dtype)

    def _timestep(self, sigma: Tensor) -> Tensor:
        """The time at which the schedule reaches σ, between two steps if the model allows that."""
        sigmas = self.sigmas.float()
        after = torch.searchsorted(sigmas, sigma.detach()).clamp(1, len(sigmas) - 1)
        time = after - (sigmas[after] - sigma) / (sigmas[after] - sigmas[after - 1])
        return time.round().long() if self.unet.config.time_embedding_type == "learned" else time

    def _require_fit(self, x: Tensor) -> None:
        channels, size = self.unet.config.in_channels, self.unet.config.sample_size
        if x.ndim != 4 or x.is_complex():
            raise ValueError(
                f"x must be real pictures (B, C, H, W), not {x.dtype} {tuple(x.shape)}"
            )
        if x.shape[1] != channels:
            fixes = {1: "Leave rgb=True out.", 3: "Pass rgb=True, with three channels in b."}
            raise ValueError(
                f"The model is for {channels} channel(s), and the pictures have {x.shape[1]}. "
                + fixes.get(channels, "Choose a model for grey or RGB pictures.")
            )
        size = (size, size) if isinstance(size, int) else tuple(size or x.shape[2:])
        if x.shape[2:] != size:
            raise ValueError(
                f"The model is for pictures of {size[0]}×{size[1]} pixels, not "
                f"{x.shape[2]}×{x.shape[3]}. Choose a model of the signal's size."
            )


def _load(name: str) -> tuple[Any, Any]:
    """The network and the scheduler, which lie side by side or each in a folder of its own."""
    try:
        from diffusers import DDPMScheduler, DiffusionPipeline, UNet2DModel
    except ImportError as error:
        raise ImportError("Diffusion needs the diffusers package: pip install diffusers") from error

    if (folder := Path(name).expanduser()).is_dir():
        name = str(folder)

    def config_of(kind: Any, *places: str | None) -> tuple[dict[str, Any], str | None]:
        try:
            return kind.load_config(name, subfolder=places[0]), places[0]
        except OSError as error:
            if len(places) > 1:
                return config_of(kind, *places[1:])
            raise FileNotFoundError(
                f"Found no {kind.config_name} in {name!r}. Give a folder that a diffusers pipeline "
                "was saved to, or the name of one on huggingface.co."
            ) from error

    network, place = config_of(UNet2DModel, None, "unet")
    if place:
        _require_pixels(config_of(DiffusionPipeline, None)[0])
    _require_unconditional(network.get("_class_name", "UNet2DModel"), network)
    schedule, _ = config_of(DDPMScheduler, place and "scheduler")
    if "beta_schedule" not in schedule:
        raise _other_schedule(schedule.get("_class_name", "its scheduler"))
    with torch.random.fork_rng(devices=[]):  # the layers draw weights before they are loaded
        unet = UNet2DModel.from_pretrained(
            name, subfolder=place, use_safetensors=True, low_cpu_mem_usage=False
        )
    return unet.requires_grad_(False), DDPMScheduler.from_config(schedule)


def _require_pixels(pipeline: Any) -> None:
    if "vae" in pipeline or "vqvae" in pipeline:
        raise ValueError(
            "This is a latent diffusion model: its network works on codes, not on pixels in "
            "[−1, 1]. Choose one that works on pixels, such as google/ddpm-cifar10-32."
        )


def _require_unconditional(kind: str, config: Any) -> None:
    if kind != "UNet2DModel" or config.get("num_class_embeds") or config.get("class_embed_type"):
        raise ValueError(
            f"Diffusion takes a UNet2DModel that needs no label or text, and this {kind} is not "
            "one. Pass a function f(x, sigma) of your own that calls it."
        )


def _other_schedule(name: str) -> ValueError:
    return ValueError(
        f"The model's noise, under {name}, has another range than DDPM's. Pass a function "
        "f(x, sigma) of your own that calls it."
    )
