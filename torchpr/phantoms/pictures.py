"""Grey pictures. Their numbers only set the ranges of sizes and contrasts that get drawn."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpr.phantoms.canvas import Canvas
from torchpr.tensors import as_choice, as_shape

_FINE = 2  # pictures are drawn this much finer and then reduced, as a lens would smooth them
_CORNERS = 12  # of every polygon; one with fewer repeats some


def leaves(canvas: Canvas) -> Tensor:
    """Dead leaves: shaded and textured shapes of every size that hide one another, as in photos."""
    smallest, area = canvas.scale(1.5, 12), math.prod(canvas.shape)
    count = 2 + int(canvas.scale(0.03, 0.25) * area / smallest**2)
    radius = (smallest * (canvas.rand(count) + 1e-4) ** -canvas.between(0.5, 0.75)).clamp_max(120)
    centre = canvas.places(count)
    grain = canvas.directions() if canvas.chance(0.5) else 1  # buildings line up, pebbles do not
    heading = torch.where(canvas.rand(count) < canvas.rand(), grain, canvas.directions(count))
    top = canvas.stack(centre[:, None] + (radius * heading)[:, None] * _shapes(canvas, count))

    def each(values: Tensor) -> Tensor:
        return values[(top - 1).clamp_min(0)]

    def heavy_tailed() -> Tensor:
        return canvas.randn(count) * canvas.rand(count)

    offset = canvas.points - each(centre)
    size = (radius / 20).clamp_max(1) ** canvas.between(0, 0.5)  # small things stand out less
    tone = each(canvas.scale(0.15, 0.5) * size * heavy_tailed())
    shading = (offset * each(0.15 * heavy_tailed() * canvas.directions(count) / radius)).real
    textures = torch.stack([_texture(canvas) for _ in range(4)])
    texture = textures.gather(0, each((4 * canvas.rand(count)).long())[None])[0]
    texture = texture * each(canvas.scale(0.03, 0.25) * canvas.rand(count) ** 3)
    image = (tone + shading + texture) * (top > 0)
    if canvas.chance(0.6):
        ripple = torch.complex(*(canvas.field(canvas.scale(30, 150), 2.2) for _ in range(2)))
        image = canvas.warp(image, canvas.scale(0.5, 5) * ripple)
    if canvas.chance(0.5):  # a distant background
        far = canvas.between(0, 1) * canvas.blur(image.flip(0), canvas.scale(1.5, 8))
        near = torch.sigmoid(30 * (canvas.field(300, 2.3) + canvas.between(-0.3, 1)))
        image = torch.lerp(far + canvas.between(-0.3, 0.3), image, near)
    image = image + canvas.scale(0.02, 0.15) * canvas.field(400, canvas.between(1.4, 2.5))
    return torch.sigmoid(4 * image + canvas.between(-1.2, 0.8))


def cells(canvas: Canvas) -> Tensor:
    """Rounded bodies with a rim, a nucleus and grains, on an even ground."""
    typical = canvas.scale(7, 45)
    count = 1 + int(canvas.scale(0.04, 0.4) * math.prod(canvas.shape) / typical**2)
    centre, heading = canvas.places(count), canvas.directions(count)
    radius = typical * (0.2 * canvas.randn(count)).exp()
    length = canvas.scale(1, 3) ** canvas.rand(count)
    points = canvas.points + 0.12 * typical * torch.complex(
        canvas.field(5 * typical), canvas.field(5 * typical)
    )
    dome, rim, core = canvas.between(0.1, 1), canvas.between(-0.3, 0.6), canvas.between(-0.6, 0.6)
    grains = 1 + canvas.scale(0.01, 0.25) * _texture(canvas)
    image, clear = torch.zeros(canvas.shape), canvas.chance(0.5)
    for k, strength in enumerate((0.5 + 0.5 * canvas.rand(count)).tolist()):
        reach, middle = 1.5 * float(radius[k]), complex(centre[k])
        box = tuple(
            slice(max(0, int(c - reach)), max(0, int(c + reach)))
            for c in (middle.imag, middle.real)
        )
        local = (points[box] - middle) * heading[k] / radius[k]
        r2 = local.real**2 + (length[k] * local.imag) ** 2
        body = (1 - r2).clamp_min(0) ** dome + rim * r2**4 + core * torch.sigmoid(6 - 30 * r2)
        below = image[box] if clear else 0
        image[box] = torch.where(r2 < 1, below + strength * body * grains[box], image[box])
    image = image + canvas.scale(0.003, 0.06) * canvas.field(300, 1.7)
    return _spread(canvas, image)


def chart(canvas: Canvas) -> Tensor:
    """A test chart: groups of bars, blocks, and sometimes a star of spokes."""
    count = 2 + int(canvas.scale(2e-4, 1e-3) * math.prod(canvas.shape))
    pitch = 5 * 6 ** canvas.rand(count, 1, 1)
    heading = (canvas.directions() if canvas.chance(0.5) else 1) * 1j ** (
        (2 * canvas.rand(count, 1, 1)).floor()
    )
    bar = torch.tensor([0, 0.5, 0.5 + 2.5j, 2.5j]) + torch.arange(3.0)[:, None]
    bars = canvas.places(count)[:, None, None] + pitch * heading * bar
    blocks = canvas.places(count)[:, None] + 2 * pitch[:, 0] * _shapes(canvas, count)
    image = ((canvas.stack(bars.flatten(0, 1)) > 0) | (canvas.stack(blocks[::3]) > 0)).float()
    if canvas.chance(0.4):
        offset = canvas.points - canvas.places(1)
        spokes = torch.sin(round(canvas.scale(8, 48)) * offset.angle()) > 0
        image = torch.where(offset.abs() < canvas.scale(40, 200), spokes.float(), image)
    return _spread(canvas, image + canvas.scale(0.002, 0.04) * canvas.field(200, 1.5))


def clouds(canvas: Canvas) -> Tensor:
    """A random field with detail at every scale, and sometimes bright spots in front of it."""
    image = canvas.field(canvas.scale(60, 400), canvas.between(1.3, 3))
    image = (canvas.scale(0.1, 1) * image).exp()
    for _ in range(2 * canvas.chance(0.6)):
        width, lit = canvas.scale(0.8, 4), canvas.rand(*canvas.shape) < canvas.scale(1e-4, 3e-3)
        spots = canvas.blur(lit * canvas.rand(*canvas.shape) ** 3, width)
        image = image + canvas.scale(10, 60) * width**2 * image.std() * spots
    return _spread(canvas, image, inverted=0.15)


PICTURES = {"leaves": leaves, "cells": cells, "chart": chart, "clouds": clouds}
_MIX = ("leaves",) * 6 + ("cells",) * 2 + ("chart", "clouds")


def picture(shape: Sequence[int], generator: torch.Generator, *, kind: str | None = None) -> Tensor:
    """A random picture in [0, 1], in float32 on the CPU.

    Args:
        shape: Its height and width. A larger picture shows more things, not larger ones.
        generator: The only source of chance.
        kind: "leaves", "cells", "chart" or "clouds". By default any, and mostly leaves.
    """
    if len(shape := as_shape(shape, "shape")) != 2:
        raise ValueError(f"a picture has a height and a width, not the shape {tuple(shape)}")
    canvas = Canvas(_FINE * shape[0], _FINE * shape[1], generator)
    kind = _MIX[int(canvas.between(0, len(_MIX)))] if kind is None else kind
    fine = PICTURES[as_choice(kind, "kind", tuple(PICTURES))](canvas)
    fine = canvas.blur(fine, 0.3 * 6 ** (canvas.between(0, 1) ** 2))
    return torch.nn.functional.avg_pool2d(fine[None], _FINE)[0].clamp(0, 1)


def _shapes(canvas: Canvas, count: int) -> Tensor:
    """Outlines about 0: triangles, rectangles and ragged discs, some stretched into lines."""
    corners = torch.tensor([3, 4, 4, _CORNERS, _CORNERS])[(5 * canvas.rand(count, 1)).long()]
    turns = ((torch.arange(_CORNERS) * corners / _CORNERS).floor() + 0.5) / corners
    ragged = 1 + 0.25 * (corners == _CORNERS) * canvas.rand(count, 1) * canvas.randn(
        count, _CORNERS
    )
    outline = ragged * torch.exp(2j * math.pi * turns)
    stretch = canvas.scale(1.5, 6) ** (canvas.rand(count, 1) ** 2)
    return torch.complex(outline.real * stretch, outline.imag / stretch)


def _texture(canvas: Canvas) -> Tensor:
    """Stripes, or a grain that may have a direction."""
    if canvas.chance(0.25):
        phase = (canvas.points * canvas.directions()).real * 2 * math.pi / canvas.scale(5, 30)
        return torch.tanh(2 * torch.sin(phase + canvas.scale(0.3, 6) * canvas.field(150)))
    stretch = canvas.scale(1, 8) if canvas.chance(0.5) else 1
    return canvas.field(canvas.scale(4, 40), canvas.between(1, 2.5), stretch)


def _spread(canvas: Canvas, image: Tensor, inverted: float = 0.5) -> Tensor:
    """The image between two random grey levels, of which the lower is often black."""
    image = (image - image.min()) / (image.max() - image.min()).clamp_min(1e-6)
    low, high = max(0, canvas.between(-0.15, 0.35)), canvas.between(0.6, 1)
    return low + (high - low) * (1 - image if canvas.chance(inverted) else image)
