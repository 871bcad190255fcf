"""A device called "standin", which finds on any machine the mistakes that fail on a GPU.

Its tensors lie in ordinary memory, and each operation on them runs the CPU's kernel. But to PyTorch
it is an accelerator, and it refuses what CUDA refuses: tensors of two devices in one operation,
`.numpy()`, a CPU generator, and a median with indices in deterministic mode. It says nothing of a
GPU's speed, memory or rounding.

PyTorch cannot unregister a device, so its tests get a process of their own:
`pytest tests/devices --device standin`.
"""

import contextlib
import types
from numbers import Number

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "standin"

aten = torch.ops.aten
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_INDEXING = ("index", "index_put_", "_index_put_impl_")  # whose indices may be on the CPU
_STREAM = torch.Generator()  # the device's own random numbers
_LIBRARIES = []  # a registration lasts as long as its library


def register():
    """Make `tensor.to("standin")` work, and return the device."""
    module = types.SimpleNamespace(
        is_available=lambda: True,
        is_initialized=lambda: True,
        _is_in_bad_fork=lambda: False,
        device_count=lambda: 1,
        current_device=lambda: 0,
        device=contextlib.nullcontext,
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
        some.impl(op, lambda *args, op=op: _run(op, *args), "PrivateUse1")
    return torch.device(NAME, 0)


def _run(op, *args, **kwargs):
    """Run an operation on the CPU, on the very memory of the device's tensors."""
    _refuse_what_cuda_refuses(op, args, kwargs)
    ours = [t for t in tree_leaves((args, kwargs)) if _is_ours(t)]
    hosted = {id(t): _on_host(t) for t in ours}
    originals = {id(hosted[id(t)]): t for t in ours}
    storages = {t.untyped_storage().host._cdata: t.untyped_storage() for t in ours}

    def to_host(value):
        return (
            torch.device("cpu") if isinstance(value, torch.device) else hosted.get(id(value), value)
        )

    def to_device(value):
        if not isinstance(value, Tensor):
            return value
        t = originals.get(id(value))
        return _point_at(
            torch._C._acc.create_empty_tensor((0,), value.dtype) if t is None else t,
            value,
            storages,
        )

    with (
        _own_random_stream()
        if torch.Tag.nondeterministic_seeded in op.tags
        else contextlib.nullcontext()
    ):
        results = op(*_with_tensors(op, tree_map(to_host, args)), **tree_map(to_host, kwargs))
    return tree_map(to_device, results)


def _with_tensors(op, args):
    """PyTorch hands us a number where its kernel had wrapped one in a tensor. Wrap it again."""
    first = next((value for value in args if isinstance(value, Tensor)), torch.tensor(False))
    return [
        torch.tensor(value, dtype=torch.result_type(first, value))
        if isinstance(value, Number) and str(formal.type) == "Tensor"
        else value
        for value, formal in zip(args, op._schema.arguments, strict=False)
    ]


def _copy(target, source, non_blocking=False):
    _on_host(target).copy_(_on_host(source))
    return target


def _refuse_what_cuda_refuses(op, args, kwargs):
    name = op.overloadpacket.__name__
    values = tree_leaves(((args[0], args[2:]) if name in _INDEXING else args, kwargs))
    if any(isinstance(t, Tensor) and not _is_ours(t) and t.ndim for t in values):
        raise RuntimeError(f"{op} expected all tensors on one device, but got {NAME} and cpu")
    if any(isinstance(value, torch.Generator) for value in values):
        raise RuntimeError(f"{op} expected a generator of {NAME}, but got one of cpu")
    has_indices = name in ("median", "nanmedian") and len(op._schema.returns) == 2
    if has_indices and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{op} with indices has no deterministic implementation")


def _is_ours(value):
    return isinstance(value, Tensor) and value.device.type == NAME


def _on_host(t):
    """A CPU tensor on the same memory."""
    if not _is_ours(t):
        return t
    return _laid_out(torch.empty(0, dtype=t.dtype, device="cpu"), t.untyped_storage().host, t)


def _point_at(t, host, storages):
    """Make the device's tensor t a view of a CPU tensor's memory, which it then keeps alive."""
    memory = host.untyped_storage()
    storage = storages.get(memory._cdata)
    if storage is None or storage.data_ptr() != memory.data_ptr():  # new, or moved by a resize
        place = memory.data_ptr(), torch.device(NAME, 0), memory.nbytes()
        storage = torch._C._construct_storage_from_data_pointer(*place)
        storage.host = memory
    return _laid_out(t, storage, host)


def _laid_out(t, storage, like):
    layout = like.storage_offset(), like.shape, like.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNEL, t, storage, *layout)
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
