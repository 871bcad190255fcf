frames:
  key: frames
instrument:
  centered: false
  distance: 0.8
  kind: ptychography
  pixel: 0.0001
  positions:
    key: positions
    unit: m
  probe:
    key: probe
  refine:
  - probe
  - positions
  regime: far
  wavelength: 1.0e-10
output:
  resolution: false
solver:
  batch: all
  tol: 0.0
