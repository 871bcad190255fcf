import json

import pytest
import torch

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image
from torchpr.networks.shipped import WEIGHTS
from torchpr.priors.external import External

FACE = torch.nn.functional.avg_pool2d(read_image(SAMPLE)[:, :128, 48:176], 4)
GREY = FACE.mean(0)


def measured(x, photons=30):
    op = pr.CodedDiffraction.random(x.shape[-2:], 4, kind="phase")
    return op, pr.noise.Poisson(photons)(op(x))


def psnr(x_hat, x):
    return pr.psnr(x_hat, x, dim=tuple(range(x.ndim))).item()


@torch.no_grad()
def test_the_shipped_denoiser_does_as_well_when_it_is_only_a_function():
    learned, seen, (op, b) = pr.priors.Learned(), [], measured(GREY)

    def f(x, sigma):
        seen.append((x, sigma))
        return learned(x, sigma)

    inside, outside = (psnr(pr.pretrained(op, denoiser=d)(b), GREY) for d in (learned, f))
    assert outside > inside - 0.2
    x, sigma = seen[-1]
    assert len(seen) == 11 and x.shape == (2, 1, 32, 32) and sigma.shape == (2, 1, 1, 1)
    assert (x[0, 0] - GREY).std() == pytest.approx(sigma[0].item(), rel=0.15)


@torch.no_grad()
def test_a_complex_object_in_any_units_is_shown_as_pictures():
    x, learned = torch.polar(0.5 + GREY / 2, GREY.T), pr.priors.Learned()
    op, b = measured(x)

    def f(x, sigma):
        assert not x.is_complex() and 0.3 < x.mean() < 0.8
        return learned(x, sigma)

    net = pr.pretrained(op, real=False, denoiser=f)
    x_hat = net(b)
    assert psnr(x_hat, x) > psnr(pr.AlternatingGradient(op, noise="shot")(b), x) + 3
    torch.testing.assert_close(net(1e8 * b) / 1e4, x_hat, atol=2e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_the_share_is_the_slope(dtype):
    x = 0.5 + 0.1 * torch.randn(2, 3, 8, 8, dtype=dtype)
    slopes = torch.tensor([0.2, 0.5, 0.9]).view(3, 1, 1)
    share = External(lambda x, sigma: slopes * x).posterior(x, torch.tensor(0.1))[1]
    torch.testing.assert_close(share, slopes.expand(2, 3, 1, 1))


def test_a_module_keeps_its_precision_and_gets_gradients():
    class Smooth(torch.nn.Conv2d):
        def forward(self, x, sigma):
            return x + sigma * super().forward(x)

    module, (op, b) = Smooth(1, 1, 3, padding=1).double(), measured(GREY[:8, :8])
    pr.pretrained(op, denoiser=module, check=False)(b).sum().backward()
    assert module.weight.dtype == torch.float64 and module.weight.grad.abs().min() > 0


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, sigma: 2 * x - 1, r"in \[0, 1\]"),
        (lambda x, sigma: 255 * x, r"in \[0, 1\]"),
        (lambda x, sigma: x - x.mean(), "not the noise"),
        (lambda x, sigma: x * torch.nan, "from nan"),
        (lambda x, sigma: x[..., 1:], "same shape"),
        (lambda x, sigma: (x, sigma), "returned tuple"),
        (lambda x: x, r"f\(x, sigma\)"),
        (lambda x, sigma: torch.nn.Conv2d(3, 3, 1)(x), "3 with rgb=True"),
    ],
)
def test_a_denoiser_that_does_not_fit_is_refused(f, message):
    op, b = measured(GREY[:8, :8])
    with pytest.raises(ValueError, match=message):
        pr.pretrained(op, denoiser=f)(b)


def test_options_that_do_not_go_together():
    op = measured(GREY)[0]
    with pytest.raises(TypeError, match="Diffusion"):
        pr.pretrained(op, denoiser="google/ddpm-cifar10-32")
    with pytest.raises(ValueError, match="leave them or denoiser= out"):
        pr.pretrained(op, denoiser=lambda x, sigma: x, weights=WEIGHTS)


@pytest.fixture(scope="module")
def diffusers():
    return pytest.importorskip("diffusers", reason="needs the extra `diffusers`")


def tiny(diffusers, scheduler=None, **options):
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"]}
    sizes = {"block_out_channels": [4], "norm_num_groups": 2, "layers_per_block": 1}
    unet = diffusers.UNet2DModel(8, **blocks, **sizes, add_attention=False, **options)
    return diffusers.DDPMPipeline(unet, scheduler or diffusers.DDPMScheduler())


@pytest.mark.parametrize("prediction", ["epsilon", "v_prediction", "sample"])
@torch.no_grad()
def test_a_saved_model_predicts_the_picture_that_its_scheduler_does(
    diffusers, prediction, tmp_path
):
    scheduler = diffusers.DDPMScheduler(prediction_type=prediction, clip_sample=False)
    pipeline, time = tiny(diffusers, scheduler), torch.tensor(137)
    pipeline.save_pretrained(tmp_path)
    signal = scheduler.alphas_cumprod[time]
    x, sigma = torch.rand(2, 3, 8, 8), (1 / signal - 1).sqrt() / 2
    noisy = signal.sqrt() * (2 * x - 1)
    theirs = scheduler.step(pipeline.unet(noisy, time).sample, time, noisy).pred_original_sample
    stream = torch.get_rng_state()
    for model in pipeline, tmp_path:
        ours = pr.priors.Diffusion(model)(x, sigma)
        torch.testing.assert_close(ours, (theirs + 1) / 2, atol=1e-3, rtol=0)
    assert torch.equal(stream, torch.get_rng_state())


def test_a_model_of_another_size_range_or_channels_is_refused(diffusers, tmp_path):
    model, (op, b) = pr.priors.Diffusion(tiny(diffusers)), measured(FACE[:, :8, :10])
    with pytest.raises(ValueError, match=r"3 channel.*Pass rgb=True"):
        pr.pretrained(op, denoiser=model)(b)
    with pytest.raises(ValueError, match="8×8 pixels, not 8×10"):
        pr.pretrained(op, denoiser=model, rgb=True)(b)
    with pytest.raises(ValueError, match="no label"):
        pr.priors.Diffusion(tiny(diffusers, num_class_embeds=10))
    with pytest.raises(FileNotFoundError, match=r"no config\.json"):
        pr.priors.Diffusion(tmp_path)
    tiny(diffusers, diffusers.ScoreSdeVeScheduler()).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="another range"):
        pr.priors.Diffusion(tmp_path)
    index = tmp_path / "model_index.json"
    index.write_text(
        json.dumps(json.loads(index.read_text()) | {"vqvae": ["diffusers", "VQModel"]})
    )
    with pytest.raises(ValueError, match="latent"):
        pr.priors.Diffusion(tmp_path)


@torch.no_grad()
def test_a_published_model_recovers_a_colour_picture(diffusers):
    try:
        model = pr.priors.Diffusion("google/ddpm-cifar10-32")
    except OSError as error:
        pytest.skip(f"needs a download of 143 MB: {error}")
    op, b = measured(FACE)
    x_hat = pr.pretrained(op, denoiser=model, rgb=True)(b)
    plain = pr.AlternatingGradient(op, noise="shot", real=True, start="flat")(b).clamp(0, 1)
    assert psnr(x_hat, FACE) > psnr(plain, FACE) + 6


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, sigma: x.sqrt().square(), r"denoiser's result.*outside \[0, 1\]"),
        (lambda x, sigma: x / (1 + float(sigma)), r"called as f\(x, sigma\)"),
    ],
)
def test_a_fault_that_shows_only_after_the_trial_is_named(function, message):
    op = pr.CodedDiffraction.random((12, 12), 4, kind="phase")
    b = pr.noise.Poisson(30)(op(torch.eye(12)))
    with pytest.raises(ValueError, match=message):
        pr.pretrained(op, denoiser=function)(b)
