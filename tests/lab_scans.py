"""Small scans simulated with NumPy alone, and saved as beamlines save them."""

import h5py
import numpy as np
import scipy.ndimage

from torchpr.experiment import loading

WAVELENGTH, DISTANCE, PITCH, SIZE = 1e-10, 0.8, 1e-4, 24
FAR_PIXEL = WAVELENGTH * DISTANCE / (SIZE * PITCH)
FY, FX = np.fft.fftfreq(SIZE)[:, None], np.fft.fftfreq(SIZE)


def texture(shape, seed, blur=1.0):
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur)
    return noise / noise.std()


def fresnel(field, distance, pixel):
    transfer = np.exp(-1j * np.pi * WAVELENGTH * distance * (FY**2 + FX**2) / pixel**2)
    return np.fft.ifft2(transfer * np.fft.fft2(field))


CORNERS = 3 * np.indices((5, 5)).reshape(2, -1).T + np.random.default_rng(0).integers(0, 2, (25, 2))
SAMPLE = np.exp(0.6j * texture((37, 37), 1) + 0.1 * texture((37, 37), 2))


def windows(sample=SAMPLE):
    return np.stack([sample[r : r + SIZE, c : c + SIZE] for r, c in CORNERS])


def probe(defocus=2e-4):
    focus = np.fft.fftshift(np.fft.ifft2(np.hypot(FY, FX) < 0.25))
    return 300 * fresnel(focus, defocus, FAR_PIXEL)


def far_frames(defocus=2e-4, sample=SAMPLE):
    return np.abs(np.fft.fftshift(np.fft.fft2(probe(defocus) * windows(sample)), (1, 2))) ** 2


def near_frames(distance, pixel):
    beam = 30 * np.exp(0.1 * texture((SIZE, SIZE), 3))
    return np.abs(fresnel(beam * windows(), distance, pixel)) ** 2


def save_cxi(path, frames, pixel=FAR_PIXEL, basis=((0, -1, 0), (-1, 0, 0)), **more):
    """The probe moves by CORNERS along the basis vectors, so the sample moves the other way."""
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry_1/instrument_1/detector_1")
        fields = {"data": frames, "distance": DISTANCE, "basis_vectors": PITCH * np.array(basis)}
        for name, value in (fields | more).items():
            if value is not None:
                detector[name] = value
        file["entry_1/instrument_1/source_1/energy"] = 6.62607015e-34 * 299792458 / WAVELENGTH
        file["entry_1/sample_1/geometry_1/translation"] = 0.01 - pixel * CORNERS @ np.array(basis)
        file["entry_1/data_1/data"] = h5py.SoftLink(detector["data"].name)
    return path


def load(path, *settings, config=None, defocus=0):
    """The config and the experiment of `torchpr reconstruct`, before it solves.

    A `defocus` spares a scan in a standard file the trials that would find it.
    """
    if defocus is not None and path.suffix in (".cxi", ".nxs"):
        settings = (f"instrument.defocus={defocus}", *settings)
    return loading.open_experiment(path, config, settings)[:2]


def corners(experiment):
    return (experiment.op.positions() / experiment.op.signal_pixel()).detach().numpy()
