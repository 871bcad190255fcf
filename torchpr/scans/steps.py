"""The steps of `MinibatchPIE` in each unknown. All change the canvas or the scan in place.

For a batch of frames j, let xⱼ be the canvas's windows, P the probe, and χⱼ the misfit of the
amplitudes, carried back to the sample. With the shares s below and the pass's length ℓ:

    x ← x − s Σ P̄ χⱼ / (Σ|P|² + damping)
    P ← P − s ℓ Σ x̄ⱼ χⱼ / (Σ|xⱼ|² + damping)

In Fourier ptychography, x is the sample's spectrum and P is the pupil.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.operators.scanning import Layout, Scan, widened, window_power
from torchpr.parts.maps import adjoint_of_all, apply_all
from torchpr.parts.regions import corners_of
from torchpr.scans.batches import Batch
from torchpr.scans.problem import Misfits
from torchpr.tensors import divide, sent

BATCH = 12  # frames, at the least: with fewer the probe's step is too noisy

_FAINT = 2.0  # times the residual and the brightest light: what dim parts are at least divided by
_ROUGH = 0.2  # a residual beyond which a worse fit earns no more damping
_LEAST = 1e-3  # and one below which a better fit earns no less: the curvature is only approximate
_CANVAS, _PROBE, _GAINS, _BACKGROUND = 1.5, 0.7, 0.5, 0.3  # shares of the Gauss–Newton step
_SPECTRUM = 1.0  # a microscope's canvas, whose peak mends the same errors as the gains do
_WITH_PUPIL = 0.7  # the same if its pupil moves too: whole steps wind the phase in dark cells
_DIM = 0.05  # of the probe's mean curvature or intensity, below which a pixel's step is held back
_NEIGHBOURS = 0.3  # of a peak's curvature, which a shift by half a pixel brings to the next pixel
_DIM_PUPIL = 1e-4  # the same for a pupil, whose mean curvature is all in a few bright pixels
_BOOST = 8.0  # the most by which the probe's step is lengthened where the detector hardly sees it
_FARTHEST = 0.5  # pixels that a position may move in a pass: its slope holds no farther
_STEADY, _TURNED = 1.2, 0.6  # of a position's step, if its slope keeps its sign and if it does not
_REACH = (0.05, 4.0)  # the limits of that factor


class Plan(NamedTuple):
    """What `MinibatchPIE` has decided about a pass."""

    number: int
    batches: tuple[Tensor, ...]
    momentum: float
    length: float  # 1 trusts each batch fully; a shorter step averages over several
    residual: float  # of the pass before


def carried_on(scan: Scan, before: Scan, momentum: float) -> Scan:
    """A copy of the scan that has repeated a share of its last move."""
    moved = Scan(*(now + momentum * (now - old) for now, old in zip(scan, before, strict=True)))
    return moved._replace(background=scan.background.clone())  # which must not turn negative


def damping(light: Tensor, length: float, residual: float) -> Tensor:
    """What is added to a batch's own curvature, given the mean `light` of a batch.

    As the steps shorten, the mean takes over from the batch's own, so that all frames come to
    count alike. Dim parts are held back while the fit is poor, or they would grow to fit its error.
    """
    return (1 / length - 1) * light + _FAINT * min(max(residual, _LEAST), _ROUGH) * light.max()


def canvas(batch: Batch, damping: Tensor) -> None:
    shares = batch.curvature["canvas"].add_(damping).reciprocal_()
    with_pupil = batch.microscope and "probe" in batch.unknowns
    step = _WITH_PUPIL if with_pupil else share(spectral=batch.microscope)
    batch.canvas.addcmul_(batch.slope["canvas"], shares, value=-step)


def share(*, spectral: bool) -> float:
    """The share of the Gauss–Newton step that a picture takes, or a spectrum."""
    return _SPECTRUM if spectral else _CANVAS


def boost(canvas: Tensor, light: Tensor) -> Tensor:
    """How much flatter the misfit is along the probe's phase at the detector than its magnitude.

    An empty sample would hide that phase entirely. It shows in proportion to the sample's
    contrast, the share of its power that is not in its mean.
    """
    uniform = divide(
        abs2((light * canvas).sum() / light.sum()), (light * abs2(canvas)).sum() / light.sum()
    )
    return (uniform / (1 - uniform).clamp_min(1e-6)).clamp_max(_BOOST)


def probe(batch: Batch, length: float, boost: Tensor) -> None:
    curvature = batch.curvature["probe"]
    step = batch.slope["probe"] * divide(1.0, curvature + _DIM * curvature.max())
    step = _boosted(step, batch.scan.probe, batch.layout, boost)
    batch.scan.probe.sub_(step, alpha=_PROBE * length)


def pupil_damping(layout: Layout, scan: Scan, canvas: Tensor, plan: Plan) -> Tensor:
    """What is added to a batch's own curvature in the pupil: the mean one, as the steps shorten.

    A batch with a bright-field frame is thousands of times brighter than one without. Divided by
    its own curvature alone, each would have the same say, and the fit would stop short.
    """
    frame, frames = scan.background.shape, sent(torch.cat(plan.batches), canvas.device)
    corners = corners_of(scan.positions[frames], layout.shape, frame)
    power = window_power(canvas, frame, corners, scan.gains[frames].square())
    mean, aperture = _spread(power) / len(plan.batches), cast(Tensor, layout.aperture)
    return (1 / plan.length - 1) * mean + _DIM_PUPIL * (mean * aperture).sum() / aperture.sum()


def pupil(batch: Batch, damping: Tensor) -> None:
    shares = divide(
        cast(Tensor, batch.layout.aperture), _spread(batch.curvature["probe"]) + damping
    )
    batch.scan.probe.addcmul_(batch.slope["probe"], shares, value=-_PROBE)


def background(batch: Batch, length: float) -> None:
    level = batch.scan.background
    step = _BACKGROUND * length * divide(batch.slope["background"], batch.curvature["background"])
    level -= torch.minimum(step, level / 2)


def gains(scan: Scan, misfits: Misfits) -> None:
    step = divide(misfits.slopes[:, 2], misfits.sums[:, 4])
    scan.gains.mul_(1 - (_GAINS * step).clamp(-0.5, 0.5))


def positions(
    scan: Scan, canvas: Tensor, light: Tensor, slopes: Tensor, before: Tensor, reach: Tensor
) -> Tensor:
    """Step by the mean curvature of a frame, times each one's own `reach`. Return the new reach."""
    edges = [(light * abs2(canvas - canvas.roll(1, axis))).sum() for axis in (0, 1)]
    curvature = torch.stack(edges) / slopes.any(1).sum().clamp_min(1)
    reach = (reach * torch.where(slopes * before < 0, _TURNED, _STEADY)).clamp(*_REACH)
    scan.positions.sub_((reach * divide(slopes, curvature)).clamp(-_FARTHEST, _FARTHEST))
    return reach


def _boosted(step: Tensor, probe: Tensor, layout: Layout, boost: Tensor) -> Tensor:
    """The step, lengthened in the part that keeps the bare probe's intensity at the detector."""
    change, field = apply_all(layout.to_detector, torch.stack([step, probe]))
    intensity = abs2(field).sum(0)
    along = (field.conj() * change).real.sum(0)
    hidden = (intensity * change - along * field) * divide(
        boost, intensity + _DIM * intensity.mean()
    )
    return step + adjoint_of_all(layout.to_detector, hidden)


def _spread(curvature: Tensor) -> Tensor:
    """A spectrum's peak is one pixel wide, and a shift spreads it to the pixels next to it."""
    return torch.lerp(curvature, widened(curvature), _NEIGHBOURS)
