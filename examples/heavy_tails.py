"""Recover an object from frames full of hot pixels, with a likelihood written in three lines."""

import torch
from common import set_up
from matplotlib.figure import Figure

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image


class StudentT(pr.noise.Model):
    """Read noise of about `sigma`, with tails so heavy that any value can occur."""

    def __init__(self, sigma: float) -> None:
        super().__init__()
        self.sigma = sigma

    def nll(self, predicted: torch.Tensor, measured: torch.Tensor) -> torch.Tensor:
        return -torch.distributions.StudentT(3.0, predicted, self.sigma).log_prob(measured)


quick, writer = set_up("heavy_tails", __doc__)
picture = read_image(SAMPLE, grey=True)[0, :: 6 if quick else 2, :: 6 if quick else 2]
x = (0.3 + 0.7 * picture) * torch.exp(1j * picture.flip(-1))
op = pr.CodedDiffraction.random(x.shape, num_masks=6, kind="phase")

b = pr.noise.Gaussian(0.01)(op(x))
hot = torch.rand(b.shape) < 0.1
b = torch.where(hot, 100 * torch.rand(b.shape), b)  # the light itself has a mean of 0.4

found = {
    "Default": pr.AlternatingGradient(op, 60)(b),
    "Student's t": pr.AlternatingGradient(op, 60, noise=StudentT(0.01))(b),
    "Told the hot pixels": pr.AlternatingGradient(op, 60, noise="gaussian")(b, valid=~hot),
}
figure = Figure(figsize=(11, 3), layout="constrained")
frame, *others = figure.subplots(1, 4)
frame.imshow(b[0, :48, :48].numpy(), cmap="gray", clim=(0, 4))
frame.set(title="A corner of one frame", xticks=[], yticks=[])
for axes, (name, field) in zip(others, found.items(), strict=True):
    error = pr.relative_error(field, x, dim=(0, 1))
    print(f"{name}: relative error {error:.4f}")
    axes.imshow(field.abs().numpy(), cmap="gray")
    axes.set(title=f"{name}: error {error:.3f}", xticks=[], yticks=[])
figure.savefig(f"{writer.get_logdir()}/heavy_tails.png", dpi=70)
writer.add_figure("amplitudes", figure)
writer.close()
