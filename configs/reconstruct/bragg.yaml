# A nanocrystal's Bragg peak, for example_data from github.com/AdvancedPhotonSource/cohere-ui
# (UChicago Argonne), with its frames, `dark` and `white` in one .npz file.
version: 1

frames:
  key: intensity
  frame_axis: first
  flat: {key: white}
  bad_pixels: {key: dark}

instrument:
  kind: bragg
  energy: 9 keV
  pixel: 55 um
  distance: 0.5 m
  delta: 32.174            # degrees, as all angles are
  gamma: 12.635
  step: 0.005              # about the vertical axis
