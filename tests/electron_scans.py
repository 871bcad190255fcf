"""A small 4D-STEM scan simulated with NumPy alone, and saved as detectors save it."""

import json
import struct

import h5py
import numpy as np
import scipy.ndimage

WAVELENGTH, SIZE, RASTER = 2.507934e-12, 32, (7, 8)  # at 200 kV
FREQUENCY = 0.1e10  # a pixel, in 1/m
PIXEL, STEP = 1 / (SIZE * FREQUENCY), 3  # the step is in pixels
CONVERGENCE, DEFOCUS = 0.018, 12e-9
KY, KX = np.meshgrid(*[np.fft.fftfreq(SIZE, PIXEL)] * 2, indexing="ij")
SETTINGS = {
    "kind": "electron_ptychography",
    "voltage": "200 kV",
    "convergence": "18 mrad",
    "defocus": "12 nm",
    "pixel": "0.1 1/Å",
    "positions": {"step": "0.9375 Å"},
}


def atoms(seed=0):
    """The phase of single atoms, which is positive."""
    shape = [SIZE + STEP * (n - 1) for n in RASTER]
    spikes = np.random.default_rng(seed).random(shape) < 0.04
    return 4 * scipy.ndimage.gaussian_filter(1.0 * spikes, 1.1)


def probe(defocus=DEFOCUS):
    """Focused `defocus` past the sample: the focus, propagated backwards."""
    edge = (CONVERGENCE / WAVELENGTH - np.hypot(KY, KX)) / FREQUENCY
    focus = np.sqrt((edge + 0.5).clip(0, 1))
    return np.fft.fftshift(np.fft.ifft2(focus * fresnel(-defocus)))


def fresnel(distance):
    return np.exp(-1j * np.pi * WAVELENGTH * distance * (KY**2 + KX**2))


def frames(*phases, spacing=0.0, defocus=DEFOCUS):
    """(lines, positions, rows, columns), with 10⁶ electrons in each frame."""
    stack = np.zeros((*RASTER, SIZE, SIZE))
    for line, place in np.ndindex(RASTER):
        wave = probe(defocus)
        for phase in phases or [atoms()]:
            wave = wave * np.exp(1j * phase[STEP * line :, STEP * place :][:SIZE, :SIZE])
            spectrum = np.fft.fft2(wave)
            wave = np.fft.ifft2(spectrum * fresnel(spacing))
        stack[line, place] = np.fft.fftshift(np.abs(spectrum) ** 2)
    return np.random.default_rng(0).poisson(1e6 * stack / stack.sum((2, 3)).mean())


def save_dm4(path, *images, voltage=200e3):
    """Each image is its name, its float array, and a (scale, unit) for each axis."""

    def entry(name, value):
        if isinstance(value, dict | list):
            kind, body = 20, group(value)
        else:
            if isinstance(value, str):
                value = np.frombuffer(value.encode("utf-16-le"), "<u2")
            code = {"u2": 4, "i8": 11, "f4": 6, "f8": 7}[np.asarray(value).dtype.str[1:]]
            info = [20, code, value.size] if np.ndim(value) else [code]
            head = b"%%%%" + struct.pack(f">{len(info) + 1}q", len(info), *info)
            kind, body = 21, head + np.asarray(value).tobytes()
        label = struct.pack(">bh", kind, len(name)) + name.encode()
        return label + struct.pack(">q", len(body)) + body

    def group(tags):
        pairs = list(tags.items()) if isinstance(tags, dict) else [("", each) for each in tags]
        return struct.pack(">bbq", 0, 1, len(pairs)) + b"".join(entry(*pair) for pair in pairs)

    def image(name, values, axes):
        scales = [{"Origin": 0.0, "Scale": scale, "Units": unit} for scale, unit in axes[::-1]]
        brightness = {"Origin": 0.0, "Scale": 1.0, "Units": "e"}
        data = {
            "Calibrations": {"Brightness": brightness, "Dimension": scales},
            "Data": values.astype("<f4").ravel(),
            "DataType": 2,
            "Dimensions": list(values.shape[::-1]),
        }
        tags = {"Microscope Info": {"Voltage": voltage}}
        return {"ImageData": data, "ImageTags": tags, "Name": name}

    body = group({"ImageList": [image(*each) for each in images]})
    path.write_bytes(struct.pack(">iqi", 4, len(body), 1) + body)
    return path


def save_merlin(path, stack, header=None, mode="U16"):
    """The detector counts its rows from the bottom."""
    count, rows, columns = (-1, *stack.shape[-2:])
    with path.open("wb") as file:
        for index, frame in enumerate(stack.reshape(count, rows, columns)):
            text = f"MQ1,{index:06},00384,01,{columns:04},{rows:04},{mode},   1x1,01,"
            text += "2020-05-18 16:51:49.971626,0.001,MQ1A,2020-05-18T14:51:49.9Z,1000000ns,12,"
            file.write(text.encode().ljust(384, b"\0") + frame[::-1].astype(">u2").tobytes())
    if header:
        lines = ["HDR,", *(f"{k}:\t{v}" for k, v in header.items()), "Bias (µA):\t1", "End\t"]
        path.with_suffix(".hdr").write_bytes("\r\n".join(lines).encode("latin-1"))
    return path


def save_mrc(path, stack, angstroms=1.0):
    sizes = stack.shape[::-1]
    header = struct.pack("<10i3f", *sizes, 2, 0, 0, 0, *sizes, *np.multiply(sizes, angstroms))
    path.write_bytes(header.ljust(1024, b"\0") + stack.astype("<f4").tobytes())
    return path


def save_empad(path, stack, field_of_view):
    lines, places = stack.shape[:2]
    name = f"scan_x{places}_y{lines}.raw"
    padded = np.pad(stack, [(0, 0), (0, 0), (0, 2), (0, 0)], constant_values=1e9)
    padded.astype("<f4").tofile(path.with_name(name))
    path.write_text(
        f'<root><raw_file filename="{name}"/><iom_measurements><full_scan_field_of_view>'
        f"<scale_factor>0.72</scale_factor><x>{0.72 * field_of_view}</x></full_scan_field_of_view>"
        "<high_voltage>300000.0</high_voltage></iom_measurements></root>"
    )
    return path


def save_py4dstem(path, stack, axes):
    with h5py.File(path, "w") as file:
        for name, values in {"datacube": stack, "dp_mean": stack.mean((0, 1))}.items():
            group = file.create_group(f"root/{name}")
            group["data"], group.attrs["emd_group_type"] = values, "array"
            for index, (scale, unit) in enumerate(axes[-values.ndim :]):
                group[f"dim{index}"] = [0, scale]
                group[f"dim{index}"].attrs["units"] = unit
    return path


def save_velox(path, stack, pixel, unit):
    size = {"width": str(pixel), "height": str(pixel)}
    notes = {
        "BinaryResult": {"PixelSize": size, "PixelUnitX": unit},
        "Optics": {"AccelerationVoltage": "200000"},
    }
    text = np.frombuffer(json.dumps(notes).encode().ljust(60000, b"\0"), np.uint8)
    with h5py.File(path, "w") as file:
        group = file.create_group("Data/Image/0f3a")
        group["Data"] = np.moveaxis(stack, 0, -1)
        group["Metadata"] = np.tile(text[:, None], len(stack))
        group["FrameLookupTable"] = np.arange(len(stack))
    return path
