# `torchpr reproduce table1`: colour pictures, a channel at a time, with the same masks for each.
version: 1

pictures: []             # or --picture FILE; with none, the shipped astronaut stands in
max_side: null           # shrink larger pictures to this many pixels
white: 1                 # the value of a white pixel; the paper does not say
num_masks: 15
rounds: [100, 125, 150]  # of two steps each
default_steps: 30
start: paper             # of the paper's two methods: its Algorithm 1, or random

# The paper's constants for the Stanford main quad.
published: {tau0: 150, mu_max: 1, lambda0: 8000, xi: 0.001}
wirtinger: {tau0: 330, mu_max: 0.4}
# lambda0 is absolute, and diverges on a small picture. It is therefore scaled by the picture's
# pixels over this number, the quad's 320 x 1280. null takes it as it stands.
lambda0_pixels: 409600

methods: [published, wirtinger, default]
seed: 0
precision: double
device: cpu
