"""Arguments for the fused pass, in each of its forms, and a comparison with its PyTorch twin."""

from types import SimpleNamespace

import torch

from torchpr.kernels import AMPLITUDE, Optics, Weighting, native, plain, way
from torchpr.kernels.job import Job

TWIN = SimpleNamespace(sweep=plain.sweep, field=way.field, adjoint=way.adjoint)
FORMS = ["masks", "own masks", "scan", "spectrum", "near field", "padded", "cropped"]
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

    image = seen = mask = shape
    options = {}
    if form == "masks":
        options["offset"] = tuple(-(n // 2) for n in shape)
    elif form == "padded":
        image = mask = tuple((n + 1) // 2 for n in shape)
    elif form == "cropped":
        seen, options = (shape[0] - 1, shape[1] - 1), {"offset": (1, 0), "inverse": True}
    elif form != "own masks":
        image = (shape[0] + 5, shape[1] + 11)
        for name, n, size in zip(("rows", "columns"), shape, image, strict=True):
            order = torch.arange(n).roll(n // 2 if form == "spectrum" else 0)
            options[name] = (torch.randint(size, (frames, 1), generator=generator) + order) % size
        options["inverse"] = form == "spectrum"
        options["filter"] = normal(frames, *shape) if form == "near field" else None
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
    if optics.filter is None:
        found["field"] = u = path.field(optics, x, b.shape[1:])
        found["adjoint"] = path.adjoint(optics, u, x.shape[1:])
    return found


def assert_like_twin(optics, x, b, valid, background, weighting, tolerance=1e-4):
    assert native.serves(optics, b.shape)
    expected = everything(TWIN, optics, x, b, valid, background, weighting)
    for name, got in everything(native, optics, x, b, valid, background, weighting).items():
        assert got.shape == expected[name].shape, name
        assert (got - expected[name]).norm() <= tolerance * expected[name].norm(), name
