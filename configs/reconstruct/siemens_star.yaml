# X-ray near-field ptychography of a Siemens star (doi:10.5281/zenodo.17899482, CC BY 4.0).
# The frames are in an .npz file with the three arrays named below.
version: 1

frames:
  key: intensity
  frame_axis: first
  bad_pixels: {key: bad_pixels}

instrument:
  kind: ptychography
  regime: near
  wavelength: 97.94912 pm
  pixel: 178.65884 nm      # this and the distance are divided by the cone beam's magnification
  distance: 3.6381436 mm
  positions: {key: positions_rowcol_px, unit: pixel}
  refine: [probe, positions]
