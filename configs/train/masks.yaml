# Learn two phase masks together with the solver's steps and its priors: torchpr train masks
version: 1

measurement:
  num_masks: [2]
  alpha: [20, 40]
  learn_masks: true

model:
  design: unrolled
  widths: [16, 32]
  stages: [[1, 1], [1, 1], [1, 1]]

training:
  steps: 600

validation:
  alphas: [27]
