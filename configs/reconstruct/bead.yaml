# A fluorescent bead through focus, for fixtures/BIL113_zstack_z300nm_current.tif from
# github.com/david-hoffman/pyOTF (Apache-2.0).
version: 1

instrument:
  kind: wavefront
  wavelength: 605 nm
  na: 1.1
  medium_index: 1.33       # water
  pixel: 90.5 nm           # at the sample
  planes: 21
  step: 300 nm
  samples: 64              # the light stays well inside the frames, so fewer than the default do

solver:
  hold_out: 3              # every third plane only checks the fit
