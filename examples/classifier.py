"""Train masks, solver steps and a torchvision classifier together, from class labels alone."""

import torch
from common import SIZE, set_up, train
from PIL import Image, ImageDraw, ImageFont
from torch import nn
from torchvision.models import ShuffleNetV2
from torchvision.transforms import v2

import torchpr as pr
from torchpr.monitor.pictures import magnitude_picture, phase_picture, tile

quick, writer = set_up("classifier", __doc__)


def glyph(digit: int) -> torch.Tensor:
    picture = Image.new("L", (SIZE, SIZE))
    font = ImageFont.load_default(size=SIZE)
    ImageDraw.Draw(picture).text((SIZE / 2, SIZE / 2), str(digit), 255, font, anchor="mm")
    return v2.functional.pil_to_tensor(picture) / 255


glyphs = [glyph(digit) for digit in range(10)]
distort = v2.RandomAffine(
    20, (0.1, 0.1), (0.7, 1.1), shear=15, interpolation=v2.InterpolationMode.BILINEAR
)


def digits(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """New pictures (count, 1, SIZE, SIZE) of turned, moved and scaled digits, and their labels."""
    labels = torch.randint(10, (count,))
    return torch.stack([distort(glyphs[label]) for label in labels]), labels


op = pr.CodedDiffraction.random((SIZE, SIZE), num_masks=2, kind="phase", learn="phase")
layer = pr.AlternatingGradient(op, steps=5, real=True, start="flat", noise="shot", learn=True)
camera = nn.Sequential(op, pr.noise.Poisson(photons=20), layer)

net = ShuffleNetV2([1, 1, 1], [16, 32, 64, 128, 128], num_classes=10)
net.conv1[0] = nn.Conv2d(1, 16, 5, stride=2, padding=2, bias=False)  # for grey pictures
model = nn.Sequential(camera, net)

held_out, held_out_labels = digits(100 if quick else 1000)


def batch_loss() -> torch.Tensor:
    x, labels = digits(32)
    return nn.functional.cross_entropy(model.train()(x), labels)


def score(iteration: int) -> float:
    x_hat = camera(held_out[:16])[:, 0]
    writer.add_image("held_out/estimates", tile(magnitude_picture(x_hat, peak=1)), iteration)
    writer.add_image("optics/masks", tile(phase_picture(op.masks())), iteration)
    guesses = model.eval()(held_out).argmax(1)
    return 100 * (guesses == held_out_labels).float().mean().item()


first_masks = op.masks().detach()
groups = [{"params": camera.parameters(), "lr": 0.03}, {"params": net.parameters(), "lr": 0.01}]
before, after = train(torch.optim.Adam(groups), batch_loss, score, 50 if quick else 500, writer)
turned = (op.masks() / first_masks).angle().abs().mean()
print(f"The labels' gradient turned the masks' phases by {turned:.3f} rad on average")
print(f"Held-out accuracy in percent: before {before:.1f}, after {after:.1f}")
