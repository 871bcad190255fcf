# `torchpr reproduce noise`: one complex Gaussian matrix, and a new signal and noise for each trial.
version: 1

d: 128
ratio: 6                  # N/d
trials: 25
steps: 2500               # the default solver may stop sooner
noises: [shot, gaussian]
snr: [10, 20, 30, 40, 50, 60]   # in dB: the power of the intensities over that of their noise

published: {tau0: 330, mu_max: 0.4, lambda0: 300, xi: 4.5454545455e-4}   # xi = 0.15/330
wirtinger: {tau0: 330, mu_max: 0.2}

methods: [published, wirtinger, default]
seed: 0
precision: single
device: cpu
