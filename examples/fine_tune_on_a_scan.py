"""Fine-tune a network on one ptychographic scan, from its frames alone.

Give it a CXI, NeXus or PtyLab file. With none, it simulates a faint scan and writes that as CXI.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
import torch
from common import start, train
from matplotlib.figure import Figure
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import torchpr as pr


def simulate(path: Path, size: int = 32, side: int = 6) -> Path:
    """A near-field scan of a head phantom, with about 10 photons in a pixel."""
    wavelength, distance, pixel = 1e-10, 0.08, 1e-6
    raster = 6 * torch.cartesian_prod(*[torch.arange(side)] * 2) + torch.randint(3, (side**2, 2))
    beam = torch.full((size, size), 3.2 + 0j)
    optics = {"wavelength": wavelength, "distance": distance, "pixel": pixel, "regime": "near"}
    op = pr.Ptychography(beam, pixel * raster, **optics)
    phase = torch.tensor(resize(shepp_logan_phantom(), op.signal_shape)).float()
    basis = np.array([[0, -1, 0], [-1, 0, 0]])
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry_1/instrument_1/detector_1")
        detector["data"] = torch.poisson(op(torch.exp(-(0.2 + 1.5j) * phase))).int()
        detector["distance"], detector["basis_vectors"] = distance, pixel * basis
        file["entry_1/instrument_1/source_1/wavelength"] = wavelength
        file["entry_1/sample_1/geometry_1/translation"] = -pixel * raster.numpy() @ basis
    return path


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", help="a ptychographic scan (default: a simulated one)")
parser.add_argument("--config", help="YAML with what the file does not say")
args, writer = start("fine_tune_on_a_scan", parser)
out = Path(writer.get_logdir())

if args.file:
    experiment = pr.load(args.file, args.config)
else:
    known = {"instrument": {"regime": "near", "refine": ["probe"]}}
    experiment = pr.load(simulate(out / "scan.cxi"), known)
op, (b, valid) = experiment.op, experiment.read()

# A tenth of the pixels is kept for the score. Neither the probe's fit nor the training sees them,
# which is why this is not `experiment.reconstruct()`.
held_out = torch.rand(b.shape, device=b.device) < 0.1
seen = valid & ~held_out
plain = pr.MinibatchPIE(op).solve(b, valid=seen).x
op.requires_grad_(False)

# Six steps, with the shipped denoiser after each. Their constants and its weights are trained.
net = pr.AlternatingGradient(op, steps=6, learn=True, prior=pr.priors.Learned())
constants, weights = net.parameters(recurse=False), net.prior.parameters()
optimizer = torch.optim.Adam([{"params": constants, "lr": 0.03}, {"params": weights}], lr=2e-4)


def deviance(model) -> float:
    """How badly the held-out pixels are predicted from the others."""
    return pr.losses.splitting(model, op, b, valid=valid, held_out=held_out).item()


with torch.no_grad():
    first = net(b, valid=seen)
before, after = train(
    optimizer,
    lambda: pr.losses.splitting(net, op, b, valid=seen),
    lambda iteration: deviance(net),
    8 if args.quick else 30,
    writer,
)
with torch.no_grad():
    last, baseline = net(b, valid=seen), deviance(lambda b, valid: plain)
print(f"Held-out deviance: before {before:.5f}, after {after:.5f}; MinibatchPIE {baseline:.5f}")

panels = {
    "MinibatchPIE": (plain, baseline),
    "Network": (first, before),
    "Fine-tuned": (last, after),
}
edge = b.shape[-1] // 8  # the rim of a scan gets little light
phases = [x[edge:-edge, edge:-edge] for x, _ in panels.values()]
phases = [(x * x.sum().conj()).angle().numpy(force=True) for x in phases]
low, high = np.percentile(phases[-1], (0.5, 99.5))
figure = Figure(figsize=(10, 3.4), layout="constrained")
for axes, (title, (_, score)), phase in zip(
    figure.subplots(1, 3), panels.items(), phases, strict=True
):
    image = axes.imshow(phase, cmap="gray", vmin=low, vmax=high)
    axes.set(title=f"{title}: {score:.4f}", xticks=[], yticks=[])
figure.colorbar(image, label="phase (rad)")
figure.savefig(out / "phase.png", dpi=90)
print(f"Picture: {out / 'phase.png'}")
