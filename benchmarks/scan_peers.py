"""The specialist packages, each as a function that calls `seen(estimate)` after every pass.

`seen` takes a function that makes the estimate, and raises when the time is up. Each package gets
the scan's start and modes, and corrects positions and brightness where it can and that helps.
"""

import contextlib
import io
import itertools
import logging
import math

import numpy as np
import torch
from scan_sets import Estimate, Scan
from torch.fft import fftshift, ifftshift

FOREVER = 10**6


def ptychi(scan: Scan, seen, *, engine="LSQML", batch=16, momentum=0.0, step=1.0, positions=0.3):
    import ptychi.api as api
    from ptychi.api.task import PtychographyTask

    size, start = scan.frames.shape[-1], scan.start
    options = getattr(api, f"{engine}Options")()
    options.data_options.fft_shift = False
    unitary = 1 if scan.optics else size  # its far-field transform is not normalised
    if scan.optics:
        options.data_options.wavelength_m = scan.optics["wavelength"]
        options.data_options.free_space_propagation_distance_m = scan.optics["distance"]
        options.object_options.pixel_size_m = scan.optics["pixel"]
    origin = api.enums.ObjectPosOriginCoordsMethods.SPECIFIED
    options.object_options.determine_position_origin_coords_by = origin
    options.object_options.position_origin_coords = [(size - 1) / 2] * 2
    options.object_options.step_size = options.probe_options.step_size = step
    options.probe_position_options.optimizable = bool(positions)
    options.probe_position_options.step_size = positions or 1.0
    options.probe_position_options.correction_options.update_magnitude_limit = 0.5
    settings = options.reconstructor_options
    settings.batch_size, settings.default_device, settings.random_seed = batch, api.Devices.CPU, 0
    if momentum:
        settings.batching_mode = api.BatchingModes.COMPACT
        settings.momentum_acceleration_gain = momentum
    # In the near field its detector stays with the window, so that only whole pixels count.
    placed = torch.round if scan.optics else torch.clone
    given = start.positions if positions else placed(start.positions)
    task = PtychographyTask(
        options,
        diffraction_data=scan.frames,
        object_data=start.x[None].clone(),
        probe_data=start.probe[None] / unitary,
        probe_position_y_px=given[:, 0].clone(),
        probe_position_x_px=given[:, 1].clone(),
        valid_pixel_mask=scan.valid,
    )

    def estimate():
        x, probe, corners = map(task.get_data, ("object", "probe", "probe_positions"))
        return Estimate(x[0].clone(), probe[0] * unitary, placed(corners))

    while True:
        task.run(1)
        seen(estimate)


def cdtools(scan: Scan, seen, *, lr=0.02, batch=16, positions=5.0, decay=0.97):
    from cdtools.datasets import Ptycho2DDataset
    from cdtools.models import FancyPtycho
    from cdtools.reconstructors import AdamReconstructor

    start = scan.start
    centre, uncentre = (lambda t, *_: t,) * 2 if scan.optics else (fftshift, ifftshift)
    translations = torch.nn.functional.pad(start.positions, (0, 1))
    mask = centre(scan.valid, (-2, -1))
    dataset = Ptycho2DDataset(translations.numpy(), centre(scan.frames, (-2, -1)), mask=mask)
    near = {}
    if scan.optics:
        near = {"near_field": True, "angular_spectrum_propagator": scan.transfer()}
        near["inv_angular_spectrum_propagator"] = scan.transfer().conj()
    basis = torch.eye(3, 2)
    model = FancyPtycho(
        1.0,
        {"basis": basis, "distance": 1.0},
        basis,
        start.probe.clone(),
        start.x.clone(),
        background=0.01 * scan.frames.mean().sqrt() * torch.ones(mask.shape),
        translation_offsets=torch.zeros_like(start.positions),
        translation_scale=positions,
        weights=torch.ones(len(translations)),
        mask=mask,
        **near,
    )

    def estimate():
        with torch.no_grad():
            probe = model.probe * model.probe_norm * model.weights.mean()
            corners = start.positions + positions * model.translation_offsets
            background = uncentre(model.background**2, (-2, -1))
            return Estimate(model.obj.clone(), probe, corners, background)

    reconstructor = AdamReconstructor(model, dataset)
    torch.manual_seed(0)
    for index in itertools.count():
        list(reconstructor.optimize(1, batch_size=batch, lr=lr * decay**index, thread=False))
        seen(estimate)


def ptylab(scan: Scan, seen, *, engine="mPIE", positions=False, **constants):
    import PtyLab

    size, start = scan.frames.shape[-1], scan.start
    side = 2 * math.ceil(max(start.x.shape) / 2)
    optics = scan.optics or {"wavelength": 1e-9, "distance": 1.0, "pixel": 1e-4}
    data = PtyLab.ExperimentalData("test:nodata", "CPM")
    data.wavelength, data.zo, data.dxd = optics["wavelength"], optics["distance"], optics["pixel"]
    if scan.optics:  # it takes the sample's pitch to be λz over the detector's width
        data.dxd = data.wavelength * data.zo / (size * optics["pixel"])
    pitch = data.wavelength * data.zo / (size * data.dxd)
    frames = torch.where(
        scan.valid, scan.frames, torch.nn.functional.avg_pool2d(scan.frames, 3, 1, 1)
    )
    data.ptychogram = (frames if scan.optics else fftshift(frames, (-2, -1))).numpy()
    data.encoder = (start.positions.double().numpy() - side // 2 + size // 2) * pitch
    data._setData()
    params = PtyLab.Params()
    params.propagatorType = "ASP" if scan.optics else "Fraunhofer"
    params.fftshiftSwitch = not scan.optics
    params.positionCorrectionSwitch = positions
    params.orthogonalizationSwitch = len(start.probe) > 1
    state = PtyLab.Reconstruction(data, params)
    state.No, state.npsm = side, len(start.probe)
    state.initializeObjectProbe()
    state.object[...] = 1
    state.object[..., : start.x.shape[0], : start.x.shape[1]] = start.x.numpy()
    state.probe[0, 0, :, 0] = start.probe.numpy()
    monitor = PtyLab.DummyMonitor()
    solver = getattr(PtyLab.Engines, engine)(state, data, params, monitor)
    vars(solver).update(constants, numIterations=FOREVER)

    def estimate():
        x = torch.tensor(state.object[0, 0, 0, 0, : start.x.shape[0], : start.x.shape[1]])
        probe = torch.tensor(state.probe[0, 0, :, 0])
        return Estimate(x.cfloat(), probe.cfloat(), torch.tensor(state.positions).float())

    solver.showReconstruction = lambda *_, **__: seen(estimate)
    np.random.seed(0)
    solver.reconstruct()


@contextlib.contextmanager
def silence():
    logging.disable(logging.WARNING)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        yield


PEERS = {"Pty-Chi": ptychi, "cdtools": cdtools, "PtyLab": ptylab}
