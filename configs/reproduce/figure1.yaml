# `torchpr reproduce figure1`: success against N/d. The constants are those of the paper's section 4.2.
version: 1

d: 128
trials: 100
steps: 2500        # the paper's 1250 + 1250 iterations; the default solver may stop sooner
success: 1e-5      # the relative error below which a trial counts
models: [gaussian, masks]
signals: [gaussian, lowpass]

gaussian:          # the Gaussian matrix
  ratios: [2.25, 2.5, 2.75, 3, 3.5, 4, 4.3, 5]
  batch: 25        # trials solved together
  shared: true     # one matrix for a batch; false draws one for each trial, as the paper does, and is slower
  gaussian: {tau0: 330, mu_max: 0.4, lambda0: 300, xi: 4.5454545455e-4}   # xi = 0.15/330
  lowpass: {tau0: 330, mu_max: 0.4, lambda0: 5, xi: 1.6666666667e-4}      # xi = 0.05/300

masks:             # coded diffraction with octanary masks
  ratios: [2, 3, 4, 5, 6, 7]
  batch: 100
  shared: false
  gaussian: {tau0: 330, mu_max: 0.4, lambda0: 0.2, xi: 4.5454545455e-6}   # xi = 0.0015/330
  lowpass: {tau0: 330, mu_max: 0.4, lambda0: 0.05, xi: 4.5454545455e-3}   # xi = 1.5/330

wirtinger: {tau0: 330, mu_max: 0.2}

methods: [published, wirtinger, default]
seed: 0
precision: single
device: cpu
