# Complex objects in holograms at three distances. The baseline is --method tv.
version: 1

instrument:
  kind: holography
  wavelength: 532 nm
  pixel: 2 um
  distance: [0.1 mm, 0.25 mm, 0.5 mm]
object: complex
camera: {mean_photons: 10}
