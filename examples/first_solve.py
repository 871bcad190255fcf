"""Recover a complex object from six diffraction patterns, and watch it in TensorBoard."""

import torch

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image
from torchpr.monitor import TensorBoard

torch.manual_seed(0)

# The object has a photograph as its magnitude, and the same one upside down as its phase.
photograph = read_image(SAMPLE, grey=True)[0]
x = torch.polar(0.2 + photograph, 3 * photograph.flip(0))

op = pr.CodedDiffraction.random(x.shape, num_masks=6)
b = op(x)  # what the camera records: |Ax|², of shape (6, 256, 256)

layer = pr.AlternatingGradient(op)
result = layer.solve(b, callback=TensorBoard("runs/first_solve", truth=x))

error = pr.relative_error(result.x, x, dim=(-2, -1))
print(f"converged: {bool(result.converged)}, steps: {int(result.steps)}, error: {error:.1e}")
print("tensorboard --logdir runs/first_solve")
