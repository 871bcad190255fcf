"""Arguments for the fused pass, in each of its forms, and a comparison with its PyTorch twin."""

import math
from types import SimpleNamespace

import torch

from torchpr.kernels import AMPLITUDE, Optics, Weighting, axes, linear, native, plain, way
from torchpr.kernels.job import Job
from torchpr.kernels.optics import picture

TWIN = SimpleNamespace(sweep=plain.sweep, linear=way)
KERNEL = SimpleNamespace(sweep=native.sweep, linear=linear)
FORMS = ["masks", "own masks", "padded", "cropped", "stacked", "filtered", "padded filter"]
FORMS += ["scan", "spectrum", "near field", "binned"]  # which are 2-D
WEIGHTINGS = {
    "given": None,
    "amplitude": AMPLITUDE,
    "clamped": Weighting(0.5, 0.4, torch.tensor(0.1), low=-1.0, high=0.5),
    "roots": Weighting(1.0, 2.0, 0.1, roots=True),
}


def arguments(form, shape, *, items=2, frames=3, modes=1, extras=True, dtype=torch.float32):
    """The optics, x, b, valid and background."""
    generator = torch.Generator().manual_seed(0)

    def normal(*size):
        return torch.view_as_complex(torch.randn(*size, 2, generator=generator, dtype=dtype))

    def uniform(*size):
        return torch.rand(size, generator=generator, dtype=dtype)

    def part(share):
        """Of each axis; a 1-D signal keeps whole rows of 4."""
        unit = 4 if len(shape) == 1 else 1
        return tuple(max(int(n * share) // unit, 1) * unit for n in shape)

    seen = mask = shape
    image, options = None, {}
    if form == "masks":
        options["offset"] = tuple(-(n // 2) for n in shape)
    elif form == "padded":
        mask = part(0.6)
    elif form == "cropped":
        seen = tuple(n - 1 for n in shape)
        options = {"offset": (1, 0, 0)[: len(shape)], "inverse": True}
    elif form == "stacked":
        options["stacked"] = (modes if items % 2 else 1, frames)
    elif form == "filtered":
        options = {"filter": normal(1, *picture(shape)), "stacked": (modes, 1)}
    elif form == "padded filter":
        mask, seen = (part(0.4), part(0.8))[:: 1 if frames % 2 else -1]
        options["filter"] = normal(frames, *picture(shape))
    elif form == "binned":
        rows = axes.axis([axes.Side(*[shape[0]] * 4)]).span[1]
        block = math.gcd(rows, 6), min((2, 4, 1)[frames % 3], 2 * (shape[1] // 4) or 1)
        block = block[0], math.gcd(block[1], 4)
        seen = tuple(max(n // k - frames % 2, 1) for n, k in zip(shape, block, strict=True))
        options = {"filter": normal(frames, *shape), "binning": block}
    elif form != "own masks":
        image = (shape[0] + 5, shape[1] + 11)
        for name, n, size in zip(("rows", "columns"), shape, image, strict=True):
            order = torch.arange(n).roll(n // 2 if form == "spectrum" else 0)
            options[name] = (torch.randint(size, (frames, 1), generator=generator) + order) % size
        options["inverse"] = form == "spectrum"
        options["filter"] = normal(frames, *shape) if form == "near field" else None
    options["planes"] = math.prod(mask[:-2]), math.prod(seen[:-2])
    mask, seen = picture(mask), picture(seen)
    image = image or (math.prod(options.get("stacked", ())) * mask[0], mask[1])
    leading = (items if form == "own masks" else 1, 1 if form == "scan" else frames)
    optics = Optics(normal(*leading, modes, *mask), shape, **options)
    x, b = normal(items, *image), 4 * uniform(items, frames, *seen)
    if not extras:
        return optics, x, b, None, None
    return optics, x, b, (uniform(items, 1, *seen) > 0.2).to(dtype), uniform(1, frames, *seen)


def everything(path, optics, x, b, valid, background, weighting):
    """Every result of a pass, of its backward pass, and of A and Aᴴ alone."""
    want = ["x", "masks"] + ["filter"] * (optics.filter is not None)
    want += ["background"] * (background is not None)
    common = (optics, x, b, weighting, valid, background)
    passes = {
        "alone": (None, ["x"]),
        "misfit": (None, ["misfit"]),
        "forward": (None, [*want, "intensity", "misfit"]),
        "backward": (x.flip(-1), [*want, "b"] + ["constants"] * (weighting is not None)),
        "backward alone": (x.flip(-1), ["x"]),
    }
    found = {}
    for label, (tangent, names) in passes.items():
        results = path.sweep(Job(*common, tangent, names))
        found |= {f"{label} {name}": getattr(results, name) for name in names}
    if optics.binning != (1, 1):  # which only a sweep has
        return found
    found["field"] = u = path.linear.field(optics, x, b.shape[1:])
    found["adjoint"] = path.linear.adjoint(optics, u, x.shape[1:])
    for name, t in path.linear.pullback(optics, x, u, set(want) - {"background"}).items():
        found[f"pullback {name}"] = t
    if path is KERNEL:
        found["interrupted"] = linear.interrupted(optics, x, b.shape[1:], lambda a: a - b)
    else:
        w = u.abs().square().sum(2, keepdim=True) - b.unsqueeze(2)
        found["interrupted"] = way.adjoint(optics, w * u, x.shape[1:])
    return found


def assert_like_twin(optics, x, b, valid, background, weighting, tolerance=1e-4):
    assert native.serves(optics, b.shape)
    expected = everything(TWIN, optics, x, b, valid, background, weighting)
    for name, got in everything(KERNEL, optics, x, b, valid, background, weighting).items():
        assert got.shape == expected[name].shape, name
        assert (got - expected[name]).norm() <= tolerance * expected[name].norm(), name
