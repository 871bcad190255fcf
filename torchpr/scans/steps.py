"""The steps of `MinibatchPIE` in each unknown. All change the canvas or the scan in place."""

import torch
from torch import Tensor
from torch.fft import fft2, ifft2

from torchpr.functional import abs2
from torchpr.operators.scanning import Scan
from torchpr.scans.batches import Batch, Misfits, widened
from torchpr.scans.problem import ScanProblem
from torchpr.tensors import divide

_FAINT = 2.0  # times the residual and the brightest light: what dim parts are at least divided by
_ROUGH = 0.2  # a residual beyond which a worse fit earns no more damping
_LEAST = 1e-3  # and one below which a better fit earns no less: the curvature is only approximate
_CANVAS, _PROBE, _GAINS, _BACKGROUND = 1.5, 0.7, 0.5, 0.3  # shares of the Gauss–Newton step
_SPECTRUM = 1.0  # a microscope's canvas, whose peak mends the same errors as the gains do
_DIM = 0.05  # of the probe's mean curvature or intensity, below which a pixel's step is held back
_DIM_PUPIL = 2e-3  # the same for a pupil, whose mean curvature is all in a few bright pixels
_BOOST = 8.0  # the most by which the probe's step is lengthened where the detector hardly sees it
_FARTHEST = 0.5  # pixels that a position may move in a pass: its slope holds no farther
_STEADY, _TURNED = 1.2, 0.6  # of a position's step, if its slope keeps its sign and if it does not
_REACH = (0.05, 4.0)  # the limits of that factor


def carried_on(scan: Scan, before: Scan, momentum: float) -> Scan:
    """A copy of the scan that has repeated a share of its last move."""
    moved = Scan(*(now + momentum * (now - old) for now, old in zip(scan, before, strict=True)))
    return moved._replace(background=scan.background.clone())  # which must not turn negative


def damping(problem: ScanProblem, light: Tensor, length: float, residual: float) -> Tensor:
    """What is added to a batch's own curvature, given the mean `light` of a batch.

    As the steps shorten, the mean takes over from the batch's own, so that all frames come to
    count alike. Dim parts are held back while the fit is poor, or they would grow to fit its error.
    """
    total = (1 / length - 1) * light + _FAINT * min(max(residual, _LEAST), _ROUGH) * light.max()
    band = problem.layout.band
    return total if band is None else torch.where(band, total, torch.inf)


def canvas(batch: Batch, damping: Tensor) -> None:
    shares = batch.curvature["canvas"].add_(damping).reciprocal_()
    share = _SPECTRUM if batch.microscope else _CANVAS
    batch.canvas.addcmul_(batch.slope["canvas"], shares, value=-share)


def boost(problem: ScanProblem, canvas: Tensor, light: Tensor) -> float:
    """How much flatter the misfit is along the probe's phase at the detector than its magnitude.

    An empty sample would hide that phase entirely. It shows in proportion to the sample's
    contrast, the share of its power that is not in its mean.
    """
    if problem.layout.aperture is not None:
        return 0.0
    uniform = divide(
        abs2((light * canvas).sum() / light.sum()), (light * abs2(canvas)).sum() / light.sum()
    )
    return min(uniform.item() / max(1 - uniform.item(), 1e-6), _BOOST)


def probe(batch: Batch, length: float, boost: float) -> None:
    layout, curvature = batch.problem.layout, batch.curvature["probe"]
    if layout.aperture is not None:
        # A spectrum's peak is one pixel wide, and a shift spreads it to the pixels next to it.
        curvature = widened(curvature)
        typical = (curvature * layout.aperture).sum() / layout.aperture.sum()
        step = batch.slope["probe"] * divide(layout.aperture, curvature + _DIM_PUPIL * typical)
    else:
        step = batch.slope["probe"] * divide(1.0, curvature + _DIM * curvature.max())
        step = _boosted(step, batch.scan.probe, layout.transfer, boost)
    batch.scan.probe.sub_(step, alpha=_PROBE * length)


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


def _boosted(step: Tensor, probe: Tensor, transfer: Tensor | None, boost: float) -> Tensor:
    """The step, lengthened in the part that keeps the bare probe's intensity at the detector."""
    both = fft2(torch.stack([step, probe]), norm="ortho")
    change, field = both if transfer is None else ifft2(transfer * both, norm="ortho")
    intensity = abs2(field).sum(0)
    along = (field.conj() * change).real.sum(0)
    hidden = (intensity * change - along * field) * divide(
        boost, intensity + _DIM * intensity.mean()
    )
    hidden = hidden if transfer is None else transfer.conj() * fft2(hidden, norm="ortho")
    return step + ifft2(hidden, norm="ortho")
