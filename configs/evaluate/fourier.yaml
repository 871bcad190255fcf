# The oversampled Fourier benchmark of the prDeep paper. Its baseline is --method hio.
version: 1

instrument: {kind: diffraction, centered: false, box: [128, 128]}
frame: [256, 256]
object: real
alpha: [6]   # the paper's 3, whose field is half of our unitary transform's
