"""Train one layer for any masks with Lightning, stop, and go on: pip install lightning."""

import lightning
import torch
from common import SIZE, photograph_patches, set_up
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader

import torchpr as pr
from torchpr.monitor import LayerCurves

quick, writer = set_up("fresh_masks", __doc__)
writer.close()  # Lightning opens its own
out, iterations = writer.get_logdir(), 40 if quick else 600


def measure(x: torch.Tensor) -> tuple[torch.Tensor, pr.Operator]:
    """Noisy frames through three phase masks, which are drawn afresh for each item."""
    masks = torch.exp(2j * torch.pi * torch.rand(len(x), 3, SIZE, SIZE, device=x.device))
    op = pr.CodedDiffraction(masks, ndim=2)
    return pr.noise.Poisson(photons=30)(op(x)), op


class Correction(nn.Sequential):
    """A small CNN whose output is added to its input."""

    def __init__(self) -> None:
        super().__init__(nn.Conv2d(1, 16, 5, padding=2), nn.ReLU(), nn.Conv2d(16, 1, 3, padding=1))
        nn.init.zeros_(self[-1].weight)
        nn.init.zeros_(self[-1].bias)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x + super().forward(x - 0.5)


class Unrolled(lightning.LightningModule):
    def __init__(self, steps: int = 5) -> None:
        super().__init__()
        self.save_hyperparameters()
        priors = [pr.priors.Denoiser(Correction()) for _ in range(steps)]
        options = {"noise": "shot", "real": True, "start": "flat", "learn": True}
        self.layer = pr.AlternatingGradient(None, steps, prior=priors, **options)  # no operator

    def training_step(self, x: torch.Tensor) -> torch.Tensor:
        b, op = measure(x)
        loss = pr.losses.mse(self.layer.estimates(b, op=op)[1:], x, dim=(-2, -1))  # at every depth
        self.log("train/loss", loss)
        return loss

    def on_train_start(self) -> None:
        self.curves = LayerCurves(self.logger.experiment)

    def on_train_end(self) -> None:
        self.curves.close()

    def on_train_batch_end(self, *_: object) -> None:
        if self.global_step == 1 or self.global_step % 20 == 0:
            watch = self.curves.at(self.global_step, truth=held_out)
            with torch.no_grad():
                self.layer(test_b, op=test_op, callback=watch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def fit(model: Unrolled, until: int, checkpoint: str | None = None) -> lightning.Trainer:
    logger = TensorBoardLogger(out, name="", version="", default_hp_metric=False)
    options = {"accelerator": "cpu", "enable_checkpointing": False, "log_every_n_steps": 10}
    trainer = lightning.Trainer(max_steps=until, logger=logger, **options)
    trainer.fit(model, DataLoader(patches, batch_size=8, shuffle=True), ckpt_path=checkpoint)
    return trainer


draw, held_out = photograph_patches()
patches = draw(160 if quick else 800)
test_b, test_op = measure(held_out)  # masks that training never sees

fit(Unrolled(), iterations // 2).save_checkpoint(f"{out}/stopped.ckpt")
fit(Unrolled(), iterations, f"{out}/stopped.ckpt").save_checkpoint(f"{out}/finished.ckpt")

models = {
    "Untrained": Unrolled(),
    "Stopped halfway": Unrolled.load_from_checkpoint(f"{out}/stopped.ckpt", "cpu"),
    "Resumed and finished": Unrolled.load_from_checkpoint(f"{out}/finished.ckpt", "cpu"),
}
with torch.no_grad():
    found = {name: model.layer(test_b, op=test_op) for name, model in models.items()}
scores = {name: pr.psnr(x, held_out).mean().item() for name, x in found.items()}
print("Held-out PSNR in dB:", ", ".join(f"{name} {score:.2f}" for name, score in scores.items()))

figure = Figure(figsize=(10, 3.2), layout="constrained")
pictures = {"Truth": held_out} | {f"{name}: {scores[name]:.1f} dB": x for name, x in found.items()}
for axes, (title, x) in zip(figure.subplots(2, 2).flat, pictures.items(), strict=True):
    mosaic = x.view(2, -1, SIZE, SIZE).transpose(1, 2).reshape(2 * SIZE, -1)  # of the 16 patches
    axes.imshow(mosaic.numpy(), cmap="gray", clim=(0, 1))
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(f"{out}/fresh_masks.png", dpi=90)
