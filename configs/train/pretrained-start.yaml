# The first of the two runs that made the shipped weights; pretrained.yaml is the second.
version: 1

data:
  folder: train400
  crop: 48
  min_zoom: 0.4
  jitter: 0.3
  invert: 0.15

measurement:
  num_masks: [4, 4, 4, 4, 4, 4, 4, 2, 2, 3, 3, 5, 6, 8]
  kinds: [phase, phase, phase, octanary]
  alpha: [3.5, 100]
  poisson: 0.1

model:
  design: refiner
  widths: [32, 64, 96]
  stages: [[1, 0, 1], [1, 1, 1], [1, 1, 2]]

training:
  steps: 2200
  batch: 8
  rate: 0.0015
  warmup: 100
  decay: 0
  weight_decay: 0.05
  solver_steps: [5, 5, 5, 6, 6, 6, 8, 8, 12, 30]
  precision: bfloat16

validation:
  images: 25
  every: 1000

checkpoint_every: 200
