# X-ray far-field ptychography of a Siemens star: tests/data/siemens-star-small.npz.bz2 of
# github.com/AdvancedPhotonSource/tike, repacked as an .npz file with the three arrays named below.
# The source gives no wavelength or distance, so the result has no scale.
version: 1

frames:
  key: intensity
  frame_axis: first

instrument:
  kind: ptychography
  regime: far
  centered: false
  positions: {key: positions_rowcol_px, unit: pixel}
  probe: {key: probe}      # a rough start
  modes: 2
  refine: [probe, positions, gains, background]
