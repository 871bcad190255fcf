"""The fused pass on real transforms: the C kernel against its twin, and finite differences."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import WEIGHTINGS
from sounds import voice
from torch.testing import assert_close

import torchpr as pr
from torchpr import kernels
from torchpr.kernels import Optics, Weighting, build, library, native_frames, plain
from torchpr.kernels.job import Job

needs_kernel = pytest.mark.skipif(library.library().code is None, reason=library.library().note)


def jobs(size, hop, frames, weighting, *, items=2, layout="dense", dtype=torch.float32):
    """A pass and its backward pass, each with every result."""
    generator = torch.Generator().manual_seed(0)

    def uniform(*shape):
        return torch.rand(shape, generator=generator, dtype=dtype)

    x, tangent = uniform(2, items, 1, size + frames * hop - 1) - 0.5
    picture = (1, size // 2 + 1, frames)
    b, valid, background = uniform(items, *picture), uniform(items, *picture), uniform(1, *picture)
    if layout == "turned":  # as torch.stft and a solver give them
        b, valid, background = b.mT.contiguous().mT, valid[:1, ..., :1].expand_as(b), None
    job = Job(
        Optics(uniform(1, 1, 1, 1, size), (size,), hop=hop), x, b, weighting, valid, background
    )
    want = ("x", "masks") + ("background",) * (background is not None)
    more = ("b",) + ("constants",) * (weighting is not None)
    return (
        job._replace(want=("x",)),
        job._replace(want=(*want, "intensity", "misfit")),
        job._replace(tangent=tangent, want=want + more),
    )


@needs_kernel
@pytest.mark.parametrize("variant", build.VARIANTS)
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    size=st.sampled_from([4, 6, 10, 16, 26, 30, 44, 64, 112, 400, 1024]),
    hop=st.integers(1, 40),
    frames=st.integers(1, 70),
    weighting=st.sampled_from(["given", "clamped", "roots"]),
    layout=st.sampled_from(["dense", "turned"]),
)
def test_the_kernel_equals_its_twin(variant, size, hop, frames, weighting, layout):
    if variant not in library.variants():
        pytest.skip(f"this processor does not run the build for {variant}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "_best", lambda: library.load(variant))
        for job in jobs(size, hop, frames, WEIGHTINGS[weighting], layout=layout):
            job.check()
            ours, twin = native_frames.sweep(job), plain.sweep(job)
            for name in job.want:
                expected = getattr(twin, name)
                tolerance = 1e-4 * expected.abs().max().item() + 1e-6
                assert_close(getattr(ours, name), expected, atol=tolerance, rtol=0)


@needs_kernel
@pytest.mark.parametrize("hop", [3, 64])
def test_threads_do_not_change_a_bit(hop, monkeypatch):
    for job in jobs(256, hop, 300, WEIGHTINGS["roots"]):
        results = []
        for count in (1, 2, 3):
            monkeypatch.setattr(library, "threads", lambda count=count: count)
            results.append([t for t in native_frames.sweep(job) if t is not None])
        assert_close(results[1:], results[:-1], atol=0, rtol=0)


@pytest.mark.parametrize("size", [6, 7])
def test_the_backward_pass_is_that_of_finite_differences(size):
    job = jobs(size, 2, 4, None, dtype=torch.float64)[0]

    def sweep(x, window, b, background, floor):
        optics, weighting = job.optics._replace(masks=window), Weighting(1, 2, floor, roots=True)
        want = ("x", "intensity", "misfit")
        found = kernels.sweep(
            optics, x, b, weighting, valid=job.valid, background=background, want=want
        )
        return found.x, found.intensity, found.misfit

    inputs = job.x, job.optics.masks, job.b + 0.1, job.background, job.b.new_full((2,), 0.3)
    assert torch.autograd.gradcheck(
        sweep, [t.clone().requires_grad_() for t in inputs], fast_mode=True
    )


@pytest.mark.parametrize("name", ["x", "b", "valid"])
def test_a_tensor_of_the_wrong_size_is_refused(name):
    job = jobs(16, 4, 5, None)[0]
    with pytest.raises(ValueError, match="but needs"):
        job._replace(**{name: getattr(job, name)[..., :-4]}).check()


@needs_kernel
def test_solvers_and_the_layer_run_on_the_kernel(monkeypatch):
    op, calls, sweep = pr.Spectrogram(2000, 128, hop_length=32), [], native_frames.sweep
    monkeypatch.setattr(native_frames, "sweep", lambda job: calls.append(job) or sweep(job))
    b, results = op(voice(2000)).requires_grad_(), []
    assert "C kernel [frames, multiply, spectra]" in op.explain()
    for switch in ("1", "0"):
        monkeypatch.setenv("TORCHPR_NATIVE", switch)
        x = pr.audio.SpectrogramToWaveform(128, 3, hop_length=32)(b)
        results.append((x, torch.autograd.grad(x.square().sum(), b)[0] * b.sqrt()))
        assert len(calls) == 6
    assert_close(*results, atol=1e-3, rtol=1e-3)
    monkeypatch.setenv("TORCHPR_NATIVE", "1")
    pr.AlternatingGradient(op, 10)(b)
    assert len(calls) >= 16
