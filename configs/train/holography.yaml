# A network for complex objects in three noisy holograms: torchpr train holography
# With --set data.frames=FOLDER it learns from measured holograms alone.
version: 1

instrument:
  kind: holography
  wavelength: 532 nm
  pixel: 2 um
  distance: [0.1 mm, 0.25 mm, 0.5 mm]
  background: 1    # the intensity of the empty beam, by which measured frames are divided
object: complex
camera: {mean_photons: 10}

model:
  design: unrolled
  widths: [16, 32]
  stages: [[1, 1], [1, 1], [1, 1]]

training:
  steps: 600
  optimizer: adam
  rate: 0.002
