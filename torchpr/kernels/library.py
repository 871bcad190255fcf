"""Finding the compiled kernel, and what it borrows: PyTorch's threads, and memory to work in."""

import contextlib
import ctypes
import functools
import mmap
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchpr.kernels import build
from torchpr.kernels.eager import is_bare

_OPENMP = ("GOMP_parallel", "GOMP_barrier", "omp_get_thread_num", "omp_get_num_threads")
_HUGE_PAGE = 2**21
_PROCESS = os.getpid()


class Library(NamedTuple):
    """The loaded kernel."""

    code: ctypes.CDLL | None
    note: str  # its instruction set, or why there is none


def library() -> Library:
    """The kernel to use now."""
    if os.environ.get("TORCHPR_NATIVE", "").strip().lower() in ("0", "false", "no", "off"):
        return Library(None, "it is switched off by TORCHPR_NATIVE")
    return _best()


def call(entry: str, job: bytes) -> None:
    """Run one of the kernel's entry points, lending it as much memory as it asks for."""
    function = getattr(library().code, entry)
    while needed := function(job, openmp(), threads(), _workspace.address, _workspace.size):
        if needed < 0:
            raise IndexError("A window reaches outside the image. Wrap or clamp its indices.")
        _workspace.grow(needed)


def fresh(like: torch.Tensor, shape: Sequence[int], dtype: Any = None) -> torch.Tensor:
    """An empty tensor for the kernel to fill."""
    t = like.new_empty(shape, dtype=dtype)
    if t.nbytes >= 2 * _HUGE_PAGE and (code := library().code):
        code.prefer_huge_pages(t.data_ptr(), t.nbytes)
    return t


def room_for(shape: Sequence[int], *inputs: torch.Tensor) -> torch.Tensor | None:
    """An `out=` on huge pages for a large result of these inputs, or else None."""
    if not (is_bare(*inputs) and inputs[0].is_cpu):
        return None
    return fresh(inputs[0], shape) if inputs[0].nbytes >= 2 * _HUGE_PAGE else None


def load(variant: str, folder: Path = build.BUILT) -> Library:
    """One build of the kernel."""
    path, failure = build.library(variant, folder), folder / build.FAILURE
    if not path.exists():
        cause = "it was not built, or its source has changed since"
        if failure.exists():
            cause = f"it was not built, because {failure.read_text(encoding='utf-8')}"
        return Library(None, f"{cause}. With GCC or Clang installed, run: python {build.__file__}")
    try:
        code = ctypes.CDLL(str(path))
    except OSError as error:
        return Library(None, f"it could not be loaded: {error}")
    address, number = ctypes.c_void_p, ctypes.c_int64
    for entry in (code.sweep, code.combine, code.step, code.spectrogram, code.phases):
        entry.argtypes, entry.restype = (address, address, number, address, number), number
    code.prefer_huge_pages.argtypes, code.prefer_huge_pages.restype = (address, number), None
    return Library(code, variant)


def variants() -> list[str]:
    """The builds that this processor can run, with the widest vectors last."""
    code = load("baseline").code
    return list(build.VARIANTS)[: 1 + (code.wider_builds() if code else 0)]


@functools.cache
def _best() -> Library:
    for variant in reversed(variants()):
        if (found := load(variant)).code:
            break
    return found  # if none loads, the baseline's, which says why


@functools.cache
def openmp() -> Any:
    """The entry points of PyTorch's own OpenMP. A second pool would compete with its threads."""
    try:
        runtime = ctypes.CDLL(torch._C.__file__)
        entries = [ctypes.cast(runtime[name], ctypes.c_void_p) for name in _OPENMP]
    except (OSError, AttributeError):
        return None
    return (ctypes.c_void_p * len(entries))(*entries)


def threads() -> int:
    """As many as PyTorch uses; but one in a forked process, whose pool stayed with its parent."""
    return torch.get_num_threads() if openmp() and os.getpid() == _PROCESS else 1


class _Workspace(threading.local):
    """A few frames' worth of memory, kept between calls, since fresh pages are slow."""

    address = size = 0

    def grow(self, size: int) -> None:
        self.pages = mmap.mmap(-1, size + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
        with contextlib.suppress(AttributeError, OSError):  # only Linux has them
            self.pages.madvise(mmap.MADV_HUGEPAGE)
        start = ctypes.addressof(ctypes.c_char.from_buffer(self.pages))
        self.address, self.size = start + -start % _HUGE_PAGE, size


_workspace = _Workspace()
