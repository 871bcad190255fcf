# The settings of `torchpr demo SOUND`. Change one with --set KEY=VALUE, or pass a copy with --config.
version: 1

spectrogram:
  n_fft: 1024        # samples in each Hann window
  hop_length: null   # samples from one frame to the next; null is a quarter of n_fft

solver:
  steps: 32

precision: single    # or double
device: cpu
