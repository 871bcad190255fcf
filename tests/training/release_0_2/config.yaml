instrument: {kind: holography, wavelength: 532 nm, pixel: 2 um, distance: [0.1 mm, 0.25 mm, 0.5 mm], refine: [distance]}
camera: {mean_photons: 100}
model: {design: unrolled, widths: [4], stages: [[0]]}
data: {crop: 16}
training: {steps: 2, batch: 2, warmup: 1, decay: 0, optimizer: adam}
validation: {images: 1, size: 16}
