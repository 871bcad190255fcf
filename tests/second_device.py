"""A device called "standin", which finds on any machine the mistakes that fail on a GPU.

Its tensors lie in ordinary memory, and each operation on them runs the CPU's kernel. But to PyTorch
it is an accelerator, and it refuses what CUDA refuses: tensors of two devices in one operation,
`.numpy()`, a CPU generator, and a median with indices in deterministic mode. It also counts what a
GPU would be asked to do:

    with second_device.counted() as work:
        layer(b)
    work.launches, work.bytes, work.waits

Inside `like_mps()` it also refuses float64, and the operations that Apple's GPU is known to lack.

It says nothing of a GPU's speed, memory or rounding. PyTorch cannot unregister a device, so its
tests get a process of their own: `pytest --device standin`.
"""

import contextlib
import functools
import re
import traceback
import types
from dataclasses import dataclass, field
from importlib import resources
from numbers import Number
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "standin"

aten = torch.ops.aten
_CPU = torch.device("cpu")
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SET = aten.set_.source_Storage_storage_offset
_INDEXING = ("index", "_index_put_impl_")  # whose indices may be on the CPU
_BOOKKEEPING = ("empty", "empty_strided", "resize_", "set_")  # which launch nothing
_READ_BY_THE_HOST = (  # for a value, the size of a result, or an error code
    "_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "repeat_interleave",
    "_unique2", "unique_consecutive", "unique_dim", "_linalg_eigh", "_linalg_svd", "linalg_eig",
)  # fmt: skip
_IN_HALF_PRECISION = (  # under CUDA's autocast
    "mm", "bmm", "mv", "addmm", "baddbmm", "matmul", "linear", "linalg_vecdot", "einsum",
    "conv1d", "conv2d", "conv3d", "conv_transpose2d.input",
)  # fmt: skip
_STREAM = torch.Generator()  # the device's own random numbers
_LIBRARIES = []  # a registration lasts as long as its library
_COUNTS = []  # the `Work` of each open `counted`
_LIKE_MPS = []  # not empty inside `like_mps`


@dataclass
class Work:
    """What a GPU would have been asked to do.

    Attributes:
        operations: The name of each launch, and the bytes that it reads and writes.
        waits: The file, the line and the cause of each time that the host waits for the device.
    """

    operations: list[tuple[str, int]] = field(default_factory=list, repr=False)
    waits: list[str] = field(default_factory=list)

    @property
    def launches(self):
        return len(self.operations)

    @property
    def bytes(self):
        return sum(size for _, size in self.operations)


@contextlib.contextmanager
def counted():
    """Count the work of a block, backward passes included."""
    _COUNTS.append(Work())
    try:
        yield _COUNTS[-1]
    finally:
        _COUNTS.pop()


@contextlib.contextmanager
def like_mps():
    """Also refuse what Apple's GPU lacks, and have torchpr take the device for that one."""
    _LIKE_MPS.append(True)
    try:
        with mock.patch("torchpr.tensors._APPLE", NAME):
            yield
    finally:
        _LIKE_MPS.pop()


@functools.cache
def register():
    """Make `tensor.to("standin")` work, and return the device."""
    module = types.SimpleNamespace(
        is_available=lambda: True,
        is_initialized=lambda: True,
        _is_in_bad_fork=lambda: False,
        device_count=lambda: 1,
        current_device=lambda: 0,
        device=contextlib.nullcontext,
        synchronize=lambda device=None: None,
        manual_seed=_STREAM.manual_seed,
        manual_seed_all=_STREAM.manual_seed,
        get_rng_state=lambda device=None: _STREAM.get_state(),
        set_rng_state=lambda state, device=None: _STREAM.set_state(state),
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
    )
    _setup_privateuseone_for_python_backend(NAME, module)
    everything, some = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    _LIBRARIES.extend([everything, some])
    everything.fallback(_run, "PrivateUse1")
    some.impl("copy_", _copy, "PrivateUse1")
    # These have a generic kernel that raises on a device which it does not know.
    for op in (aten.convolution.default, aten.convolution_backward.default):
        some.impl(op, functools.partial(_run, op), "PrivateUse1")
    everything.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for name in _IN_HALF_PRECISION:
        packet, _, overload = name.partition(".")
        op = getattr(getattr(aten, packet), overload or "default")
        some.impl(op, functools.partial(_autocast, op), "AutocastPrivateUse1")
    return torch.device(NAME, 0)


class _Traits(NamedTuple):
    name: str
    tensors: list[bool]  # which positional arguments must be tensors
    takes_cpu_scalars: bool
    is_random: bool


@functools.cache
def _traits(op):
    schema = op._schema
    return _Traits(
        op.overloadpacket.__name__,
        [str(formal.type) == "Tensor" for formal in schema.arguments],
        op.name().removeprefix("aten::") not in _checked_by_cuda(),
        torch.Tag.nondeterministic_seeded in op.tags,
    )


@functools.cache
def _checked_by_cuda():
    """The operations for which CUDA refuses even a CPU tensor of no dimensions."""
    table = resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    entries = re.findall(r"^- func: ([\w.]+)(.*(?:\n[ #].*)*)", table.read_text(), re.MULTILINE)
    return {name for name, entry in entries if "NoCheck" not in entry}


def _run(op, *args, **kwargs):
    """Run an operation on the CPU, on the very memory of the device's tensors."""
    if op.is_view or op is _SET:  # whose CPU kernels only describe memory anew
        return op.redispatch(_CPU_KERNEL, *args, **kwargs)
    traits = _traits(op)
    _refuse_what_cuda_refuses(op, traits, args, kwargs)
    originals, storages = {}, {}

    def to_host(value):
        if not _is_ours(value):
            return _CPU if isinstance(value, torch.device) else value
        host, storage = _on_host(value), value.untyped_storage()
        originals[id(host)], storages[storage.host._cdata] = value, storage
        return host

    def to_device(value):
        if not isinstance(value, Tensor):
            return value
        t = originals.get(id(value))
        t = torch._C._acc.create_empty_tensor((0,), value.dtype) if t is None else t
        return _point_at(t, value, storages)

    hosted = _with_tensors(traits, _mapped(to_host, args))
    options = {key: _mapped(to_host, value) for key, value in kwargs.items()}
    with _own_random_stream() if traits.is_random else contextlib.nullcontext():
        results = _mapped(to_device, op(*hosted, **options))
    if _LIKE_MPS:
        _refuse_what_mps_lacks(traits.name, args, results)
    if _COUNTS and traits.name not in _BOOKKEEPING:
        written = _tensors(results)
        read = _tensors(args[1:] if traits.name.endswith("_") else args)
        _note(traits.name, [*read, *written], _cause_of_wait(traits.name, args))
    return results


def _autocast(op, *args):
    def rounded(value):
        is_single = _is_ours(value) and value.dtype == torch.float32
        return value.to(torch.get_autocast_dtype(NAME)) if is_single else value

    args = _mapped(rounded, args)
    with torch.autocast(NAME, enabled=False):
        return op(*args)


def _with_tensors(traits, args):
    """PyTorch hands us a number where its kernel had wrapped one in a tensor. Wrap it again."""
    first = next((value for value in args if isinstance(value, Tensor)), False)
    return [
        torch.tensor(value, dtype=torch.result_type(first, value), device=_CPU)
        if is_tensor and isinstance(value, Number)
        else value
        for value, is_tensor in zip(args, traits.tensors, strict=False)
    ]


def _copy(target, source, non_blocking=False):
    if target is source:  # as in an in-place baddbmm; PyTorch returns before it asks the device
        return target
    _on_host(target).copy_(_on_host(source))
    if _COUNTS:
        crosses = _is_ours(target) != _is_ours(source) and target.numel()
        waits = crosses and not (non_blocking and _is_ours(target))
        _note("copy_", [source, target], f"a copy to {target.device.type}" if waits else None)
    return target


def _refuse_what_cuda_refuses(op, traits, args, kwargs):
    checked = (args[0], args[2:]) if traits.name in _INDEXING else args
    for t in _tensors((checked, *kwargs.values())):
        if not _is_ours(t) and (t.ndim or not traits.takes_cpu_scalars):
            raise RuntimeError(f"{op} expected all tensors on one device, but got {NAME} and cpu")
    if any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values())):
        raise RuntimeError(f"{op} expected a generator of {NAME}, but got one of cpu")
    has_indices = traits.name in ("median", "nanmedian") and len(op._schema.returns) == 2
    if has_indices and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{op} with indices has no deterministic implementation")


def _refuse_what_mps_lacks(name, args, results):
    if any(t.dtype in (torch.float64, torch.complex128) for t in _tensors(results)):
        raise TypeError(f"{name}: MPS does not support float64")
    lacks = name in ("_linalg_eigh", "linalg_eig", "linalg_qr")
    if name in ("nan_to_num", "gather", "scatter", "scatter_add"):
        lacks = args[0].is_complex()
    elif name == "_adaptive_avg_pool2d":
        lacks = any(n % m for n, m in zip(args[0].shape[-2:], args[1], strict=True))
    if lacks:
        raise NotImplementedError(f"MPS does not support {name} of these arguments")


def _cause_of_wait(name, args):
    for index in _tensors(args[1]) if name == "_index_put_impl_" else ():  # `index` notes its own
        if index.dtype == torch.bool or not _is_ours(index):
            return "an index of flags" if _is_ours(index) else "an index on the cpu"
    return name if name in _READ_BY_THE_HOST else None


def _note(name, tensors, wait):
    """Count one launch. A broadcast tensor is read only once."""
    size = sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in tensors)
    for work in _COUNTS:
        work.operations.append((name, size))
        if wait:
            work.waits.append(f"{_caller()}: {wait}")


def _caller():
    """The innermost line of torchpr that is running."""
    for frame, line in traceback.walk_stack(None):
        if (module := frame.f_globals.get("__name__", "")).startswith("torchpr."):
            return f"{module}:{line}"
    return "outside torchpr"


def _mapped(function, value):
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, each) for each in value])
    return function(value)


def _tensors(value):
    if isinstance(value, list | tuple):
        return [t for each in value for t in _tensors(each)]
    return [value] if isinstance(value, Tensor) else []


def _is_ours(value):
    return isinstance(value, Tensor) and not value.is_cpu


def _on_host(t):
    """A CPU tensor on the same memory."""
    if not _is_ours(t):
        return t
    return _laid_out(torch.empty(0, dtype=t.dtype, device=_CPU), t.untyped_storage().host, t)


def _point_at(t, host, storages):
    """Make the device's tensor t a view of a CPU tensor's memory, which it then keeps alive."""
    memory = host.untyped_storage()
    storage = storages.get(memory._cdata)
    if storage is None or storage.data_ptr() != memory.data_ptr():  # new, or moved by a resize
        storage = _storage_on(memory)
    return _laid_out(t, storage, host)


def _storage_on(memory):
    place = memory.data_ptr(), register(), memory.nbytes()
    storage = torch._C._construct_storage_from_data_pointer(*place)
    storage.host = memory
    storage.clone = lambda: _storage_on(memory.clone())  # PyTorch's own would need an allocator
    return storage


def _laid_out(t, storage, like):
    layout = like.storage_offset(), like.shape, like.stride()
    _SET.redispatch(_CPU_KERNEL, t, storage, *layout)
    torch._C._set_conj(t, like.is_conj())
    torch._C._set_neg(t, like.is_neg())
    return t


@contextlib.contextmanager
def _own_random_stream():
    theirs = torch.get_rng_state()
    torch.set_rng_state(_STREAM.get_state())
    try:
        yield
    finally:
        _STREAM.set_state(torch.get_rng_state())
        torch.set_rng_state(theirs)
