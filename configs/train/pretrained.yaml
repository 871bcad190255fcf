# The shipped weights, from the 400 images of DnCNN's training set in the folder train400:
#   torchpr train pretrained-start --out runs/pretrained-start
#   torchpr train pretrained --out runs/pretrained
# They took their first 8497 steps under training.steps=12500, so at a slightly higher rate.
version: 1

data:
  folder: train400
  crop: 48
  min_zoom: 0.4
  jitter: 0.3
  invert: 0.15
  darken: 0.12

measurement:
  num_masks: [4, 4, 4, 4, 4, 4, 4, 2, 2, 3, 3, 5, 6, 8]
  kinds: [phase, phase, phase, octanary]
  alpha: [2.5, 100]
  poisson: 0.1

model:
  design: refiner
  widths: [32, 64, 96]
  stages: [[1, 0, 1], [1, 1, 1], [1, 1, 2]]

training:
  steps: 11000
  batch: 8
  rate: 0.0015
  warmup: 30
  decay: 0.9
  weight_decay: 0.05
  loss_floor: 0.3
  solver_steps: [5, 5, 6, 6, 8, 12, 12]
  precision: bfloat16
  start_from: runs/pretrained-start/checkpoint.npz
  seed: 1

validation:
  images: 25
  every: 1000

checkpoint_every: 200
