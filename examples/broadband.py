"""Holography with white light: every line of the spectrum adds its own intensity.

A model with one wavelength cannot explain the washed-out fringes. One with the spectrum can.
"""

import torch
from common import set_up, show

import torchpr as pr
from torchpr import parts
from torchpr.io import read_image
from torchpr.io.images import SAMPLE

quick, writer = set_up("broadband", __doc__)
picture = read_image(SAMPLE, grey=True)[0]
picture = picture[::4, ::4] if quick else picture[::2, ::2]
x = torch.polar(0.4 + 0.6 * picture, 0.5 * picture.T)


def holography(wavelengths: torch.Tensor, spectrum: torch.Tensor) -> pr.Chain:
    distances = [30e-6, 55e-6, 90e-6, 160e-6, 260e-6, 400e-6]
    return pr.Chain(
        x.shape,
        # The field is (wavelengths, distances, rows, columns), and Mix adds along its first axis.
        parts.Propagate(distances, wavelength=wavelengths[:, None], pixel=1.5e-6),
        detector=parts.Mix(spectrum / spectrum.sum()),
    )


lines = torch.linspace(430e-9, 630e-9, 9)
led = holography(lines, torch.exp(-0.5 * ((lines - 530e-9) / 50e-9) ** 2))
laser = holography(torch.tensor([530e-9]), torch.ones(1))
b = pr.noise.Poisson(100_000)(led(x))

pictures, errors = {"a frame": b[-1] / b[-1].max(), "truth": x.abs()}, {}
for name, op in {"one wavelength": laser, "the spectrum": led}.items():
    result = pr.AlternatingGradient(op, noise="shot").solve(b, tol=1e-3)
    errors[name] = pr.relative_error(result.x, x, dim=(0, 1)).item()
    print(f"{name}: error {errors[name]:.3f}, {result.status} after {result.steps} steps")
    pictures[f"with {name}"] = result.x.abs()
show(writer, "broadband", pictures)
