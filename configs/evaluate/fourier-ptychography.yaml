# Complex objects of 128x128 under 25 LEDs. The baseline is --method tv.
version: 1

instrument:
  kind: fourier_ptychography
  wavelength: 532 nm
  pixel: 1.8 um
  na: 0.1
  grid: {shape: [5, 5], pitch: 4 mm, order: raster}
  height: 80 mm
  upsampling: 2
frame: [64, 64]
object: complex
camera: {mean_photons: 10}
