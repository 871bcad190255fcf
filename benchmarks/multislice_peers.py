"""PtyRAD and Pty-Chi on a thick crystal, as functions that call `seen(estimate)` after every pass.

Both start from the scan's probe and an empty sample, and refine the probe.
The defaults here are the best settings that we found for SrTiO3, judged by the truth.
"""

import itertools
import sys
from unittest import mock

import torch
from crystal_scans import FRAME, SCAN, Scan

ANGSTROM = 1e-10


def ptyrad(
    scan: Scan,
    seen,
    *,
    batch=16,
    lr=0.03,
    probe_lr=0.02,
    decay=0.93,
    depth_blur=0.0,
    sparse=0.1,
    positive=True,
    amplitude=0.0,
):
    if sys.version_info < (3, 12):  # which its plots, unused here, need in order to be imported
        sys.modules.setdefault("ptyrad.plotting.basic", mock.MagicMock())
    from ptyrad.core.models import PtychoModel
    from ptyrad.params.ptyrad_params import PtyRADParams
    from ptyrad.solver import PtyRADSolver, reconstruction

    def when(wanted):
        return {"start_iter": 1 if wanted else None}

    crystal, count = scan.crystal, len(scan.frames)
    rates = {"obja": lr * bool(amplitude), "objp": lr, "probe": probe_lr, "probe_pos_shifts": 0}
    params = PtyRADParams(
        init_params={
            "probe_kv": crystal.kilovolts,
            "probe_conv_angle": crystal.mrad,
            "meas_Npix": FRAME,
            "meas_calibration": {"mode": "dx", "value": scan.pixel},
            "pos_N_scan_slow": count // SCAN,
            "pos_N_scan_fast": SCAN,
            "pos_scan_step_size": crystal.step,
            "pos_scan_rand_std": None,
            "probe_pmode_max": 1,
            "obj_Nlayer": crystal.slices,
            "obj_slice_thickness": crystal.spacing,
            **dict.fromkeys(("meas_source", "probe_source", "pos_source", "obj_source"), "custom"),
            "meas_params": scan.frames.numpy().copy(),
            "probe_params": scan.probe[None].numpy().copy(),
            "pos_params": scan.positions.numpy().copy(),
            "obj_params": torch.ones(1, *scan.phase.shape, dtype=torch.complex64).numpy(),
        },
        model_params={"update_params": {k: {**when(v), "lr": v} for k, v in rates.items()}},
        loss_params={"loss_sparse": {"state": bool(sparse), "weight": sparse or 0.1}},
        constraint_params={
            "obj_zblur": {**when(depth_blur), "std": depth_blur or 1.0},
            "obja_thresh": {**when(amplitude), "thresh": [1 - amplitude, 1 + amplitude]},
            "objp_postiv": when(positive),
        },
        recon_params={"BATCH_SIZE": {"size": batch}, "SAVE_ITERS": None},
    ).model_dump()
    solver = PtyRADSolver(params, device="cpu", seed=0)
    model = PtychoModel(solver.init.init_variables, params["model_params"], device="cpu")
    optimizer = reconstruction.create_optimizer(model.optimizer_params, model.optimizable_params)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, decay)
    batches = torch.randperm(count, generator=torch.Generator().manual_seed(0)).split(batch)
    parts = model, optimizer, schedule, solver.loss_fn, solver.constraint_fn
    for index in itertools.count(1):
        reconstruction.toggle_grad_requires(model, index)
        reconstruction.recon_step(
            batches, 1, *parts, index, compute_loss_fn=reconstruction.compute_loss
        )
        seen(lambda: torch.polar(model.opt_obja, model.opt_objp)[0].detach())


def ptychi(
    scan: Scan,
    seen,
    *,
    engine="LSQML",
    batch=16,
    step=1.0,
    reach=3.0,
    probe_step=1.0,
    momentum=0.0,
    smoothing=0.0,
    phase_only=True,
):
    import ptychi.api as api
    from ptychi.api.task import PtychographyTask

    options = getattr(api, f"{engine}Options")()
    options.data_options.wavelength_m = scan.wavelength * ANGSTROM
    sample = options.object_options
    sample.pixel_size_m = scan.pixel * ANGSTROM
    sample.slice_spacings_m = [scan.crystal.spacing * ANGSTROM] * (scan.crystal.slices - 1)
    sample.determine_position_origin_coords_by = api.enums.ObjectPosOriginCoordsMethods.SPECIFIED
    sample.position_origin_coords = [(FRAME - 1) / 2] * 2
    sample.step_size, options.probe_options.step_size = step, probe_step
    if engine == "LSQML":
        sample.optimal_step_size_scaler = reach
    sample.multislice_regularization.enabled = bool(smoothing)
    sample.multislice_regularization.weight = smoothing
    sample.multislice_regularization.unwrap_phase = False
    if phase_only:
        sample.hard_limits_magnitude_phase.enabled = True
        sample.hard_limits_magnitude_phase.abs_lim = [0.99, 1.01]
        sample.hard_limits_magnitude_phase.phase_lim = [-3.15, 3.15]
    settings = options.reconstructor_options
    settings.batch_size, settings.default_device, settings.random_seed = batch, api.Devices.CPU, 0
    if momentum:
        settings.batching_mode = api.BatchingModes.COMPACT
        settings.momentum_acceleration_gain = momentum
    task = PtychographyTask(
        options,
        diffraction_data=scan.frames.clone(),
        object_data=torch.ones(scan.phase.shape, dtype=torch.complex64),
        probe_data=scan.probe[None, None] / FRAME,  # its far-field transform is not normalised
        probe_position_y_px=scan.positions[:, 0].clone(),
        probe_position_x_px=scan.positions[:, 1].clone(),
    )
    while True:
        task.run(1)
        seen(lambda: task.get_data("object").clone())
