# `torchpr reproduce appendix`: a real Gaussian matrix and real signals.
version: 1

d: 128
ratio: 6             # N/d
trials: 25

# One exact step from points this far from the solution, relative to its norm.
distances: [0.0001, 0.001, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 1, 2, 3, 10, 100]

# Whole runs. The paper has no constants for real data; these are the ones for complex data.
steps: 1000
default_steps: 30
published: {tau0: 330, mu_max: 0.4, lambda0: 300, xi: 4.5454545455e-4}   # xi = 0.15/330
wirtinger: {tau0: 330, mu_max: 0.2}

methods: [published, wirtinger, default]
seed: 0
precision: double
device: cpu
