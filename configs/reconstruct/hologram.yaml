# One in-line hologram of a USAF target, for experiment_data_USAF.mat from
# github.com/THUHoloLab/Adaptive-Constraints.
version: 1

frames:
  key: exp_data

instrument:
  kind: holography
  wavelength: 632.8 nm
  pixel: 5.86 um
  distance: 41.5 mm

# One frame has half as many numbers as the field. The priors supply the rest.
priors:
  total_variation: 0.07
  magnitude_bound: 1.1     # the target absorbs; 1 is the empty beam
