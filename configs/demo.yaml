# The settings of `torchpr demo`. Change one with --set KEY=VALUE, or pass a copy with --config.
version: 1

picture:
  grey: false        # true merges the colour channels; otherwise each is one item of a batch
  max_side: 1024     # larger pictures are shrunk to this many pixels; null keeps their size

measurement:
  num_masks: 6
  kind: octanary     # or phase
  photons: null      # mean count per detector pixel, for Poisson noise; null is noiseless
  seed: 0

solver:
  noise: general     # the noise model: general, shot, gaussian or robust
  start: auto        # auto, spectral, paper, flat or random
  real: false        # true tells the solver that the picture is real
  tol: 1e-6
  max_steps: 5000

precision: single    # or double
device: cpu
