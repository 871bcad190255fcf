# `torchpr reproduce figure2`: the error at each step, with a Gaussian matrix for each trial.
version: 1

d: 128
ratio: 4.5           # N/d
signal: gaussian     # or lowpass, for which the paper has lambda0: 5 and xi: 1.6666666667e-4
trials: 11
steps: 2500          # of the published algorithm and of Wirtinger flow
default_steps: 250

published: {tau0: 330, mu_max: 0.4, lambda0: 300, xi: 4.5454545455e-4}   # xi = 0.15/330
wirtinger: {tau0: 330, mu_max: 0.2}

methods: [published, wirtinger, default]
seed: 0
precision: double
device: cpu
