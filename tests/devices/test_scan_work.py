"""A pass of `MinibatchPIE` keeps a GPU busy: the host hardly waits, and works a batch at a time."""

import pytest
import thick_cases
import torch
from cases import signals
from optics_cases import far_field, fourier_ptychography, near_field, scan
from scan_cases import SCANS, draw, lensless

import torchpr as pr

pytestmark = [pytest.mark.device, pytest.mark.filterwarnings("ignore::torchpr.ConvergenceWarning")]

EVERYTHING = ("probe", "positions", "gains", "background")
FITTED = {
    "far field": lambda: far_field(torch.complex64, learn=EVERYTHING),
    "near field": lambda: near_field(torch.complex64, learn=EVERYTHING),
    "pupil": lambda: fourier_ptychography(torch.complex64, learn=("pupil", "gains")),
    "LEDs": lambda: fourier_ptychography(torch.complex64, learn="leds"),
    "slices": lambda: thick_cases.ptychography(size=8, side=3, learn=("probe", "positions")),
    "LEDs and slices": lambda: thick_cases.microscope(size=8, side=3),
    "chain": lambda: lensless(learn=("offsets", "surface", "distance")),
}


def passes(counted, op, b, numbers, **options):
    """The work of the passes with these numbers, after a start."""
    solver = pr.MinibatchPIE(op, search=False, **options)
    problem, x = solver.prepare(b, valid=b > 0, validation=0.02)
    state, works = solver.begin(problem, x), []
    for number in numbers:
        with counted() as work:
            state = solver.step(problem, state, number)
        works.append(work)
    return works


@pytest.mark.parametrize("name", [*FITTED, "own", "subclass", "modes", "microscope", "masks"])
def test_the_host_waits_only_for_the_residual_and_to_send_the_orders(device, counted, name):
    op = (SCANS | FITTED)[name]()
    b = op(signals(op, 1, dtype=torch.complex64)[0]).detach().to(device)
    first, later = passes(counted, op.to(device), b, [0, 5], batch=len(b) // 2)
    assert len(first.waits) == 2, first.waits
    assert len(later.waits) == 1, later.waits


@pytest.mark.parametrize("name", ["far field", "chain"])
def test_frames_that_stay_on_the_cpu_add_no_wait(device, counted, name):
    op = FITTED[name]()
    b = op(signals(op, 1, dtype=torch.complex64)[0]).detach()
    (work,) = passes(counted, op.to(device), b, [5], noise="robust")
    assert len(work.waits) == 1, work.waits


def ptychography(side):
    geometry = {"wavelength": 1e-10, "distance": 0.8, "pixel": 1e-4}
    return pr.Ptychography(1 + draw(8, 8), scan(side, 1) * 1e-7, **geometry, learn=EVERYTHING)


def microscope(side, learn):
    leds = pr.FourierPtychography.led_grid((side, side), 2e-3)
    geometry = {"height": 0.1, "wavelength": 500e-9, "pixel": 2e-6, "na": 0.1}
    return pr.FourierPtychography((8, 8), leds, **geometry, learn=learn)


@pytest.mark.parametrize(
    "make",
    [
        ptychography,
        lambda side: microscope(side, "pupil"),
        lambda side: microscope(side, "leds"),
        lambda side: lensless(offsets=8 * draw(side**2, 2), learn=("offsets",)),
    ],
    ids=["ptychography", "pupil", "LEDs", "chain"],
)
def test_larger_batches_take_no_more_launches(device, counted, make):
    def launches(side):
        op = make(side).float()
        b = op(signals(op, 1, dtype=torch.complex64)[0]).detach().to(device)
        return passes(counted, op.to(device), b, [4, 5], batch=len(b) // 2)[1].launches

    assert launches(8) == launches(4)


def test_a_solve_waits_twice_a_pass_with_its_checks(device, counted):
    op = FITTED["far field"]()
    b = op(signals(op, 1, dtype=torch.complex64)[0]).detach().to(device)
    solver, marks = pr.MinibatchPIE(op.to(device), search=False), []
    with counted() as work:
        solver.solve(b, tol=0, max_steps=19, callback=lambda _: marks.append(len(work.waits)))
    assert marks[19] - marks[1] <= 2 * 18, work.waits[marks[1] : marks[19]]
