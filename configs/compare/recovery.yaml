# `torchpr compare recovery`: the default solver and the baselines, from few measurements to many.
version: 1

solvers:
  - AlternatingGradient
  - TruncatedWirtingerFlow
  - PhaseLift
  - PhaseMax
operator: gaussian
shape: [128]
ratios: [2.25, 2.5, 3, 4, 5, 6]   # N/d
snr: [null]                       # noiseless

trials: 200
batch: 25         # signals that share an operator, and are solved together
max_steps: 5000   # as in `solve`
success: 1e-5     # the relative error below which a trial counts
seed: 0
precision: double # in single, rounding holds PhaseLift above 1e-5 at N = 5d
