"""Recover a smooth phase of 9 radians from close planes, where a flat start gets nowhere."""

import torch
from common import set_up
from matplotlib.figure import Figure

import torchpr as pr

quick, writer = set_up("close_planes", __doc__)
size = 64 if quick else 128
t = torch.linspace(-1, 1, size)


def hill(row: float, column: float, width: float) -> torch.Tensor:
    return torch.exp(-((t[:, None] - row) ** 2 + (t - column) ** 2) / width**2)


phase = 6 * hill(-0.1, 0.2, 0.3) - 3 * hill(0.25, -0.35, 0.2)
x = (1 - 0.3 * hill(0.1, 0.1, 0.25)) * torch.exp(1j * phase)
optics = {"wavelength": 500e-9, "pixel": 1e-6, "distance": [-10e-6, 0, 10e-6]}
op = pr.Propagation((size, size), **optics)
b = pr.noise.Poisson(1e6)(op(x))

found = {
    "Truth": x,
    "Transport of intensity": b[1].sqrt() * torch.exp(1j * pr.transport_of_intensity(b, **optics)),
    "30 steps from it": pr.AlternatingGradient(op)(b),  # the operator's own start
    "30 steps from flat": pr.AlternatingGradient(op, start="flat")(b),
}
figure = Figure(figsize=(11, 3), layout="constrained")
for axes, (name, field) in zip(figure.subplots(1, 4), found.items(), strict=True):
    error = pr.relative_error(field, x, dim=(0, 1))
    print(f"{name}: relative error {error:.3f}")
    axes.imshow(pr.align(field, x, dim=(0, 1)).angle().numpy(), cmap="twilight", clim=(-3.15, 3.15))
    axes.set(title=name, xticks=[], yticks=[])
figure.savefig(f"{writer.get_logdir()}/phases.png", dpi=90)
writer.add_figure("phases", figure)
writer.close()
