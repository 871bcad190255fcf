# A small network, trained offline in under two minutes: torchpr train quick
version: 1

instrument: null   # as for torchpr reconstruct; null is the masks of `measurement`
frame: null        # [rows, columns] of its frames; null is the crop
object: null       # real or complex; null is real behind masks and complex in an instrument
border: 0          # pixels at the object's edge that are left out of the loss and the score
camera: null       # such as {photons: 100, read: 2}; null is the noise of `measurement`
frames: {}         # how to read data.frames, as for torchpr reconstruct

data:
  folder: null     # images, in this folder and below; null is the package's photograph, in tiles
  dataset: null    # or a torchvision dataset by name, such as CIFAR10, kept in `folder`
  options: {}      # the dataset's arguments, such as {download: true}
  frames: null     # or measured frames, with no truth: a folder with a file for each object
  crop: 32         # side of a training crop
  min_zoom: 0.5    # crops are reduced by a random factor between this and 1
  jitter: 0.2      # brightness and contrast vary by this share
  invert: 0.1      # share of crops that are turned negative
  darken: 0.0      # share of crops in which all but the highlights is turned dark
  workers: 0       # processes that prepare crops

measurement:
  num_masks: [4]      # each step draws fresh masks, as many as a random entry says
  kinds: [phase]      # and of a random one of these kinds: phase, octanary
  alpha: [9, 81]      # range of the noise level
  poisson: 0.0        # share of crops with true photon counts in place of prDeep's noise
  learn_masks: false  # keep one set of masks, and learn their phases

model:
  design: refiner           # or unrolled (the solver with U-Net priors), or file.py:Net
  widths: [16, 32]          # channels at each level of a U-Net
  stages: [[1, 1], [1, 1]]  # for each U-Net, its residual blocks at each level
  options: {}               # the arguments of your own model

training:
  steps: 1000
  batch: 8            # crops a step, over all processes
  optimizer: muon     # or adam, with a rate of about 0.001
  rate: 0.003
  warmup: 30          # steps over which the rate rises
  decay: 0.7          # last share of the steps, over which it falls to 0
  weight_decay: 0.02
  loss_floor: 0.0     # share of the noise's variance that is added to each crop's squared error
  held_out: 0.1       # share of the pixels of data.frames that the network has to predict
  solver_steps: [8]   # the refiner's solver takes a random one of these; in use it takes 12
  precision: float32  # bfloat16 is faster on processors that have it
  start_from: null    # weights to fine-tune: a .npz file, or pretrained
  seed: 0

validation:
  images: 4           # held out, evenly spaced in the order of their names
  size: 128           # their central squares are reduced to this
  alphas: [9, 27, 81]
  every: 100

checkpoint_every: 100
device: cpu
