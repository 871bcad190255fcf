# Fourier ptychography of a blood smear, for bloodsmear_green.mat from the Data folder of
# github.com/SmartImagingLabUConn/Fourier-Ptychography.
# With --set "instrument.refine=[]" the pupil and the gains stay ideal.
version: 1

frames:
  key: imlow_HDR
  frame_axis: last
  values: amplitude

instrument:
  kind: fourier_ptychography
  wavelength: 532 nm
  pixel: 1.845 um          # at the sample
  na: 0.1
  defocus: 10 um
  grid: {shape: [15, 15], pitch: 4 mm, order: spiral}
  offset: [0.35 mm, 0]     # of the central LED, along rows and columns
  height: 90.88 mm
  slide_thickness: 1 mm
  slide_index: 1.52
  upsampling: 4
  refine: [pupil, gains]
