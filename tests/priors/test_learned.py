"""The learned prior: alone, in a solver, and in the network for any operator."""

import math
import warnings

import pytest
import torch
from cases import Plain, seeded
from hypothesis import given, settings
from hypothesis import strategies as st
from optics_cases import OPTICS, scan, scanner, speckle
from torch.testing import assert_close

import torchpr as pr
from torchpr import phantoms
from torchpr.io.images import SAMPLE, read_image
from torchpr.networks.designs import build, randomize
from torchpr.networks.shipped import WEIGHTS as REFINER
from torchpr.priors.learned import WEIGHTS

PHOTO = read_image(SAMPLE, grey=True)[0]
FACE = PHOTO[46:78, 96:128]
OBJECT = torch.polar(0.5 + FACE / 2, PHOTO[150:182, 60:92])
PRIOR = pr.priors.Learned().requires_grad_(False)
HOLOGRAMS = {"wavelength": 532e-9, "pixel": 2e-6, "distance": [5e-5, 1.2e-4, 3e-4]}
TINY = {"design": "denoiser", "widths": [2, 2], "stages": [[1, 1]]}


def decibels(x_hat, x):
    return -20 * pr.relative_error(x_hat, x, dim=(-2, -1)).log10()


def expose(op, x, photons=10, **camera):
    light = op(x)
    return pr.noise.Camera(photons / light.mean().item(), **camera)(light)


def masks(count=4, shape=(32, 32), **options):
    return pr.CodedDiffraction.random(shape, count, kind="phase", **options)


def ptychography():
    optics = {"wavelength": 1e-10, "distance": 1.6, "pixel": 1e-4, "shape": (32, 32)}
    return pr.Ptychography(speckle((16, 16)).cfloat(), scan(5, 3.9).float() * 1e-7, **optics)


def fourier_ptychography():
    leds = pr.FourierPtychography.led_grid((5, 5), 4e-3)
    optics = {"height": 0.08, "wavelength": 532e-9, "pixel": 1.8e-6, "na": 0.1}
    return pr.FourierPtychography((16, 16), leds, **optics, upsampling=2)


INSTRUMENTS = {
    "masks": masks,
    "holography": lambda: pr.Propagation((32, 32), **HOLOGRAMS),
    "ptychography": ptychography,
    "fourier_ptychography": fourier_ptychography,
    "a user's": lambda: Plain(pr.Propagation((32, 32), **HOLOGRAMS)),
}


@pytest.mark.parametrize("kind", phantoms.PICTURES)
def test_pictures_follow_from_the_generator_alone(kind):
    stream = torch.get_rng_state()
    first, again, other = (phantoms.picture((40, 33), seeded(k), kind=kind) for k in (1, 1, 2))
    assert first.shape == (40, 33) and 0 <= first.min() < first.max() <= 1
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(stream, torch.get_rng_state())


def test_objects_are_of_their_kinds():
    x = {kind: phantoms.complex_object((48, 48), seeded(), kind=kind) for kind in phantoms.OBJECTS}
    assert not x["absorbing"].imag.any()
    assert_close(x["phase"].abs(), torch.ones(48, 48))
    assert x["wrapped"].angle().diff().abs().max() > 1.5 * math.pi

    def likeness(z):
        return torch.corrcoef(torch.stack([z.abs(), z.angle()]).flatten(1))[0, 1].abs()

    assert likeness(x["related"]) > 0.999 > 0.8 > likeness(x["unrelated"])


@pytest.mark.parametrize("x", [FACE, OBJECT], ids=["real", "complex"])
@pytest.mark.parametrize("sigma", [0.05, 0.2])
def test_it_beats_the_best_total_variation_and_knows_its_error(x, sigma):
    noisy = x + sigma * torch.randn(4, *x.shape, dtype=x.dtype)
    rivals = (pr.priors.TotalVariation(w * sigma, iterations=30) for w in (0.5, 0.7, 1, 1.4, 2))
    best = max(decibels(rival(noisy), x).mean() for rival in rivals)
    clean, share = PRIOR.posterior(noisy, sigma)
    assert decibels(clean, x).mean() > best + 0.4
    assert decibels(PRIOR(noisy), x).mean() > best - 0.3  # not told sigma
    assert 0.7 < (clean - x).abs().square().mean() / (share.mean() * sigma**2) < 1.4


@settings(max_examples=10)
@given(st.integers(1, 19), st.integers(1, 19), st.integers(-15, 15), st.floats(0, 6), st.booleans())
def test_units_phase_and_other_items_make_no_difference(height, width, exponent, phase, real):
    x = 1 + 0.3 * torch.randn(3, height, width, dtype=torch.float32 if real else torch.complex64)
    x[2] = 0
    size = 10.0**exponent
    factor = size * (-1 if real else complex(math.cos(phase), math.sin(phase)))
    together = PRIOR(factor * x, 0.3 * size)
    assert_close(together[0] / factor, PRIOR(x[0], 0.3), atol=1e-4, rtol=0)
    assert not together[2].any()


def test_no_noise_means_no_change():
    assert torch.equal(PRIOR(OBJECT, 0.0), OBJECT)


def test_bad_input_is_named():
    for call, message in [
        (lambda: PRIOR(torch.ones(8)), "pictures"),
        (lambda: PRIOR(FACE, -1.0), "not negative"),
        (lambda: PRIOR(FACE.expand(3, 32, 32), torch.ones(3)), r"end its shape in \(1, 1\)"),
        (lambda: pr.priors.Learned(weights=REFINER), "pr.pretrained"),
        (lambda: pr.AlternatingGradient(pr.GaussianMatrix(32, 8), prior=PRIOR), "mix batch"),
        (lambda: pr.pretrained(masks(), real=False, weights=REFINER), "real images"),
        (lambda: pr.pretrained(masks(1))(255**2 * masks(1)(FACE)), "real=False"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("photons", [5, 500])
@pytest.mark.parametrize("solver", [pr.AlternatingGradient, pr.GerchbergSaxton])
def test_a_solver_tells_it_how_much_to_remove(solver, photons):
    op, options = masks(), {"steps": 12, "real": True, "start": "flat"}
    b = expose(op, FACE, photons)
    chained = torch.nn.Sequential(PRIOR, pr.priors.NonNegative())
    plain, learned = (decibels(solver(op, prior=p, **options)(b), FACE) for p in (None, chained))
    assert learned > plain + (4 if photons == 5 else 0.5)


def test_it_leaves_noiseless_data_alone():
    op = masks(6, (16, 16))
    result = pr.AlternatingGradient(op, prior=PRIOR).solve(op(OBJECT[:16, :16]))
    assert result.status == "converged" and decibels(result.x, OBJECT[:16, :16]) > 90


def test_it_helps_refine():
    b = expose(pr.Propagation((32, 32), **HOLOGRAMS), OBJECT, 100)
    wrong = HOLOGRAMS | {"distance": [5e-5, 1.25e-4, 2.9e-4], "learn": "distance"}
    plain, learned = (
        decibels(pr.refine(pr.Propagation((32, 32), **wrong), b, prior=p, max_steps=25).x, OBJECT)
        for p in (None, PRIOR)
    )
    assert learned > plain + 3


def test_it_helps_a_scan_in_batches():
    op, inside = ptychography(), (slice(3, -3),) * 2
    b = expose(op, OBJECT)
    plain, learned = (pr.MinibatchPIE(op, 10, prior=p)(b)[inside] for p in (None, PRIOR))
    assert decibels(learned, OBJECT[inside]) > decibels(plain, OBJECT[inside]) + 3


@pytest.mark.parametrize("name", INSTRUMENTS)
@pytest.mark.filterwarnings("error::torchpr.MisfitWarning")
@torch.no_grad()
def test_complex_objects_through_every_instrument(name):
    op = INSTRUMENTS[name]()
    b, inside = expose(op, OBJECT), (slice(3, -3),) * 2
    plain = pr.AlternatingGradient(op, noise="shot")(b, torch.ones_like(OBJECT))
    x_hat = pr.pretrained(op, real=False)(b)
    assert decibels(x_hat[inside], OBJECT[inside]) > decibels(plain[inside], OBJECT[inside]) + 6


@torch.no_grad()
def test_a_single_diffraction_pattern():
    x = FACE[4:28, 4:28] * torch.ones(24, 24).tril(10)
    op = pr.OversampledFourier(x > 0, (48, 48))
    x_hat = pr.pretrained(op)(pr.noise.PrDeep(3)(op(x)))
    assert pr.twin_error(x_hat, x, dim=(0, 1)) < 0.05 and not x_hat[x == 0].any()


@pytest.mark.parametrize("real", [True, False])
@torch.no_grad()
def test_a_large_pattern_is_searched_from_its_low_frequencies(real):
    x = PHOTO[130:179, 40:92]
    x = x if real else torch.polar(x, PHOTO[150:199, 100:152])
    op = pr.OversampledFourier(torch.ones(49, 52), (100, 108), centered=real)
    valid = torch.rand(100, 108) > 0.01
    b = pr.noise.PrDeep(2)(op(x)).where(valid, torch.nan)
    assert pr.twin_error(pr.pretrained(op, real=real)(b, valid=valid), x, dim=(0, 1)) < 0.05


@torch.no_grad()
def test_the_camera_is_found_from_the_frames():
    op = masks(8)
    b = pr.noise.Camera(50, read=3, background=5)(op(OBJECT))
    net = pr.pretrained(op, real=False)
    problem, start = net.prepare(b)
    *_, last = net.iterate(problem, start)
    unit = problem.scale.item() ** 2 * 50  # electrons
    shot, floor, background = (t.item() for t in last.fit.noise)
    found = [shot * unit, floor * unit**2, background * unit]
    assert found == pytest.approx([1, 3**2 + 5, 5], rel=0.2)


@torch.no_grad()
def test_items_units_and_bad_pixels_make_no_difference():
    each = pr.CodedDiffraction(torch.stack([masks(5, (12, 14)).masks() for _ in range(3)]), ndim=2)
    x = OBJECT[:12, :14].expand(3, 12, 14)
    b, valid = expose(each, x, 50), torch.rand(5, 12, 14) > 0.1
    units = torch.tensor([1e-12, 1e12, 0]).view(3, 1, 1)
    spoiled = (units[..., None] * b).where(valid, torch.nan)
    together = pr.pretrained(each, real=False)(spoiled, valid=valid)
    alone = pr.pretrained(pr.CodedDiffraction(each.masks()[1]), real=False)(b[1], valid=valid)
    assert_close(together[1] / 1e6, alone, atol=2e-3, rtol=0)
    assert decibels(together[0] * 1e6, x[0]) > 20 and not together[2].any()


@torch.no_grad()
def test_a_dense_matrix_and_noiseless_data():
    class Flattened(pr.Operator):
        matrix = pr.GaussianMatrix(400, 64)

        def field(self, x):
            return self.matrix.field(x.flatten(-2))

        def adjoint(self, u):
            return self.matrix.adjoint(u).unflatten(-1, (8, 8))

    op, x = Flattened((8, 8), 400), torch.randn(8, 8, dtype=torch.complex64)
    assert decibels(pr.pretrained(op, real=False)(op(x)), x) > 50


@pytest.mark.parametrize("name", ["masks", "holography"])
@torch.no_grad()
def test_a_wrong_operator_is_warned_of(name):
    wrong = {"distance": [3e-4, 5e-5, 1.2e-4]}
    op = INSTRUMENTS[name]()
    b = expose(op, OBJECT, 1000)
    other = masks() if name == "masks" else pr.Propagation((32, 32), **HOLOGRAMS | wrong)
    with pytest.warns(pr.MisfitWarning, match="does not explain b"):
        pr.pretrained(other, real=False)(b)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pr.pretrained(op, real=False)(b)
        pr.pretrained(other, real=False, check=False)(b)


def test_gradients_match_finite_differences():
    op = masks(6, (5, 6), dtype=torch.float64)
    net = build(op, TINY, real=False, steps=2, check=False)
    randomize(net, seeded())
    b = expose(op, OBJECT[:5, :6].cdouble(), 100) + 0.01
    assert torch.autograd.gradcheck(net.double(), b.requires_grad_(), fast_mode=True)


def test_it_can_be_fine_tuned_with_its_operator():
    op, x = pr.Propagation((16, 16), **HOLOGRAMS, learn="distance"), OBJECT[:16, :16]
    net, b = pr.pretrained(op, real=False, weights=WEIGHTS), expose(op, x).detach()
    optimizer = torch.optim.Adam(net.denoiser.parameters(), 1e-5)
    before = decibels(net(b), x)
    (-before).backward()
    optimizer.step()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in net.parameters())
    assert decibels(net(b), x) > before


@pytest.mark.parametrize("name", ["fresnel", "far_field_ptychography", "fourier_ptychography"])
@torch.no_grad()
def test_it_reads_no_values_on_the_meta_device(name):
    op = OPTICS[name](torch.float64).to("meta")
    net = pr.pretrained(op, real=False)
    net.steps, x0 = 2, torch.empty(op.signal_shape, dtype=torch.complex128, device="meta")
    x_hat = net(torch.empty(2, *op.measurement_shape, dtype=torch.float64, device="meta"), x0)
    assert x_hat.shape == (2, *op.signal_shape) and x_hat.dtype == torch.complex128


@pytest.mark.parametrize("real", [True, False])
@torch.no_grad()
def test_hot_and_saturated_pixels_are_warned_of_unless_left_out(real):
    net = pr.pretrained(op := masks(), real=real)
    b = expose(op, FACE, 200)
    hot = b.index_put(tuple(torch.tensor([[1], [5], [7]])), 10 * b.max())
    for spoiled, cause in ((hot, "hot or dead"), (b.clamp_max(b.quantile(0.9)), "saturated")):
        with pytest.warns(pr.MisfitWarning, match=cause):
            net(spoiled)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert decibels(net(spoiled, valid=spoiled == b), FACE) > 20


@pytest.mark.parametrize("photons", [0.1, 1])
@pytest.mark.filterwarnings("error::torchpr.MisfitWarning")
@torch.no_grad()
def test_a_few_counts_are_neither_hot_nor_saturated(photons):
    op = masks(8)
    assert decibels(pr.pretrained(op)(expose(op, FACE, photons)), FACE) > 8


@pytest.mark.parametrize("design", ["unrolled", "refiner", "denoiser"])
@torch.no_grad()
def test_every_design_checks_its_result(design):
    net = build(pr.CodedDiffraction.random((16, 16), 8), TINY | {"design": design})
    with pytest.warns(pr.MisfitWarning):
        net(pr.CodedDiffraction.random((16, 16), 8)(FACE[:16, :16]))


@torch.no_grad()
def test_the_dim_border_of_a_scan_stays_bounded():
    op, x, *_ = scanner()
    x_hat = pr.AlternatingGradient(op, 80, prior=PRIOR)(expose(op, x, 30))
    assert x_hat.abs().max() < 1.2 * x.abs().max()
