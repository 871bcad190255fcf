instrument:  # data/ducky_clean.zip of github.com/electronmicroscopy/quantem-tutorials, as a 4-D array
  kind: electron_ptychography
  voltage: 80 kV
  convergence: 20 mrad
  defocus: 50 nm
  pixel: 0.025 1/Å
  positions: {step: 5 Å}
  depths: {last: 3.5 nm, slices: 3}
