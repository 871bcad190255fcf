# Complex objects behind four phase masks. The baseline is --method tv.
version: 1

masks: 4
object: complex
camera: {mean_photons: 10}
