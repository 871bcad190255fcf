# As shot, with read noise of 0.05 in the units of b.
version: 1

camera: {photons: 90, read: 4.5}
