"""A rocking curve by a sum over the points of a known crystal, which shares no code with ours."""

import numpy as np
from scipy.spatial.transform import Rotation

NM = 1e-9
WAVELENGTH, PIXEL, DISTANCE = 0.1378 * NM, 55e-6, 0.5
CORNERS = NM * np.array([[-170, -110, -120], [210, -90, -100], [-60, 170, -80], [-40, -50, 220]])


def inside(r):
    """Whether the points (x, y, z) lie in the tetrahedron, whose sharp corners are cut off."""
    shares = np.linalg.solve(
        np.vstack([CORNERS.T, np.ones(4)]), np.append(r, np.ones_like(r[..., :1]), -1)[..., None]
    )[..., 0]
    return (shares.min(-1) > 0) & (shares.max(-1) < 0.75)


def phase(r):
    """−Q·u, with a curvature whose sign tells the crystal from its conjugate."""
    return 0.6 * (r[..., 0] / (100 * NM)) ** 2 + 0.5 * r[..., 1] * r[..., 2] / (100 * NM) ** 2


def points(spacing):
    line = np.arange(-220 * NM, 220 * NM, spacing)
    r = np.stack(np.meshgrid(line, line, line, indexing="ij"), -1).reshape(-1, 3)
    return r[inside(r)]


def rocking_curve(shape, *, delta, gamma, step, axis=(0, 1, 0), pixel=2 * PIXEL, centre=None):
    """The mean counts. Angles are in degrees; rows run down, and columns along +x."""
    line = np.arange(-220 * NM, 220 * NM, 8 * NM)
    r = np.stack(np.meshgrid(line, line, line, indexing="ij"), -1)
    density = (inside(r) * np.exp(1j * phase(r))).astype(np.complex64)
    d, g = np.radians([delta, gamma])
    out = np.array([np.sin(d) * np.cos(g), np.sin(g), np.cos(d) * np.cos(g)])
    across = np.array([np.cos(d), 0, -np.sin(d)])
    up, beam = np.cross(out, across), np.array([0, 0, 1])
    centre = [n // 2 for n in shape] if centre is None else centre
    k, i, j = (np.arange(n) - c for n, c in zip(shape, centre, strict=True))
    rays = DISTANCE * out + pixel * (j[:, None] * across - i[:, None, None] * up)
    q = (rays / np.linalg.norm(rays, axis=-1, keepdims=True) - beam).reshape(-1, 3)
    frames = []
    for angle in np.radians(step) * k:
        own = Rotation.from_rotvec(angle * np.array(axis)).apply(q, inverse=True) - (out - beam)
        x, y, z = np.exp(-2j * np.pi / WAVELENGTH * own.T[..., None] * line).astype(np.complex64)
        planes = (x @ density.reshape(len(line), -1)).reshape(len(q), len(line), -1)
        frames.append(((planes @ z[..., None])[..., 0] * y).sum(1))
    intensity = np.abs(np.reshape(frames, shape)) ** 2
    return intensity * (2e7 / intensity.sum())
