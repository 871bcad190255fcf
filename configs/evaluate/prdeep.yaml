# The prDeep benchmark: a real image behind four phase masks, with shot noise.
version: 1

masks: 4
kind: phase          # or octanary
alpha: [9, 27, 81]
draws: 5             # of masks and noise, for each image
seed: 0
