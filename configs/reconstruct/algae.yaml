# Strands of algae in water under an LED array, as 13 slices. The frames are a crop of
# LED_algae_data from github.com/bu-cisl/High-Throughput-IDT, as an .npz with `intensity`
# (89, 256, 256), `leds` (89, 2) in metres, and `level`, the empty beam of each frame.
version: 1

frames:
  key: intensity
  region: [48, 48, 160, 160]
  # The 57 LEDs nearest the axis, all of which are bright-field.
  subset: [5, 6, 7, 12, 13, 14, 15, 16, 20, 21, 22, 23, 24, 25, 26, 29, 30, 31, 32, 33, 34, 35, 36,
           37, 40, 41, 42, 43, 44, 45, 46, 47, 48, 51, 52, 53, 54, 55, 56, 57, 58, 59, 62, 63, 64,
           65, 66, 67, 68, 72, 73, 74, 75, 76, 81, 82, 83]

instrument:
  kind: fourier_ptychography
  wavelength: 630 nm
  pixel: 0.645 um          # at the sample
  na: 0.25
  height: 79 mm
  leds: {key: leds, unit: m}
  brightness: {key: level}
  depths: {first: -20 um, last: 100 um, slices: 13}
  medium_index: 1.33
  margin: 16

priors:
  total_variation: 0.003

solver:
  hold_out: 7

output:
  resolution: false
