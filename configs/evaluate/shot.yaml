# Four masks and 90 photons for an intensity of 1: the reference for read-noise and background.
version: 1

camera: {photons: 90}
