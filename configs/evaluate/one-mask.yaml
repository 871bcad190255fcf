# The prDeep benchmark with a single mask.
version: 1

masks: 1
alpha: [9, 27, 81]
