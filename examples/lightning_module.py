"""Train a solver's prior with Lightning, from noisy holograms alone: pip install lightning."""

import lightning
import torch
from common import SIZE, photograph_patches, set_up
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn
from torch.utils.data import DataLoader

import torchpr as pr

quick, writer = set_up("lightning_module", __doc__)
writer.close()  # Lightning opens its own


class Denoise(nn.Module):
    """A small CNN that corrects the real and imaginary parts."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Conv2d(2, 16, 5, padding=2), nn.ReLU(), nn.Conv2d(16, 2, 3, padding=1)
        )
        nn.init.zeros_(self.net[-1].weight)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x + self.net(x - x.mean((-2, -1), keepdim=True))


class Unrolled(lightning.LightningModule):
    def __init__(self, op: pr.Operator, camera: pr.noise.Camera) -> None:
        super().__init__()
        prior = pr.priors.Denoiser(Denoise(), complex_as="channels")
        self.solver = pr.AlternatingGradient(op, 5, noise=camera, prior=prior, learn=True)

    def training_step(self, b: torch.Tensor) -> torch.Tensor:
        loss = pr.losses.splitting(self.solver, self.solver.op, b)
        self.log("train/loss", loss)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


op = pr.Propagation((SIZE, SIZE), wavelength=532e-9, pixel=2e-6, distance=[1e-4, 2.5e-4, 5e-4])
camera = pr.noise.Camera(photons=20, read=1.0, background=0)
draw, held_out = photograph_patches()
holograms = camera(op(torch.exp(1j * draw(256))))  # all that training sees
truth = torch.exp(1j * held_out)
test = camera(op(truth))

model = Unrolled(op, camera)
before = pr.psnr(model.solver(test), truth).mean()
trainer = lightning.Trainer(
    max_steps=20 if quick else 400,
    logger=TensorBoardLogger(writer.log_dir, name="", version=""),
    log_every_n_steps=5,
    enable_checkpointing=False,
    devices=1,
)
trainer.fit(model, DataLoader(holograms, batch_size=8, shuffle=True))
after = pr.psnr(model.solver(test), truth).mean()
print(f"Held-out PSNR in dB: before {before:.2f}, after {after:.2f}")
