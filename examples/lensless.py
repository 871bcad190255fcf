"""Lensless coded ptychography with 2×2 binning, its distance calibrated from a 10% error."""

import torch
from common import set_up
from matplotlib.figure import Figure

import torchpr as pr
from torchpr import parts
from torchpr.io.images import SAMPLE, read_image

quick, writer = set_up("lensless", __doc__)
picture = read_image(SAMPLE, grey=True)[0, :: 8 if quick else 2, :: 8 if quick else 2]
x = (0.4 + 0.6 * picture) * torch.exp(1j * picture.T)
shifts = 16 * torch.rand(48, 2)  # of the sample, in pixels
surface = torch.polar(0.6 + 0.4 * torch.rand(x.shape), 3 * torch.rand(x.shape))  # on the sensor


def microscope(distance: float, learn: bool = False) -> pr.Chain:
    light = {"wavelength": 532e-9, "pixel": 1e-6}
    return pr.Chain(
        x.shape,
        parts.Shift(shifts),
        parts.Propagate(100e-6, **light),  # from the sample to the coded surface
        parts.Multiply(surface),
        parts.Propagate(distance, **light, learn=learn),  # from there to the pixels
        detector=parts.Bin(2),
    )


b = pr.noise.Poisson(photons=3000)(microscope(300e-6)(x))
op = microscope(330e-6, learn=True)
found = {
    "At 330 µm": pr.MinibatchPIE(microscope(330e-6)).solve(b),
    "Calibrated": pr.MinibatchPIE(op).solve(b),
}
print(f"Distance: {1e6 * op[3].distance().item():.2f} µm")

pictures = {"One frame": b[0]}
for name, result in found.items():
    error = pr.relative_error(result.x, x, dim=(0, 1))
    print(f"{name}: {result.status} after {result.steps} passes, relative error {error:.4f}")
    pictures[f"{name}: error {error:.3f}"] = result.x.abs()
pictures["Its phase"] = (result.x / result.x.mean()).angle()

figure = Figure(figsize=(11, 3.2), layout="constrained")
for axes, (title, shown) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
    axes.imshow(shown.numpy(), cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(f"{writer.get_logdir()}/lensless.png", dpi=70)
writer.add_figure("lensless", figure)
writer.close()
