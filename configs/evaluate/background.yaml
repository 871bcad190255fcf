# As shot, with a background of 0.03 in the units of b.
version: 1

camera: {photons: 90, background: 2.7}
