# Complex objects of 128x128 in a far-field scan. The baseline is --method tv.
version: 1

instrument:
  kind: python
  factory: torchpr.training.evaluation.raster:scan
  options: {count: 13}
border: 8   # which the probe hardly lights
object: complex
camera: {mean_photons: 10}
