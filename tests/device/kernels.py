"""The second device's operations: the CPU's arithmetic, under CUDA's rules for mixing devices and for waiting."""

import functools

import torch
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

from tests.device import traffic
from tests.device.memory import NAME, aten, device_alias, host_alias, is_on_device, natively, point_at

_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex", "set_", "is_set_to"}
_SPARSE_PARTS = {
    "_sparse_coo_tensor_with_dims", "_sparse_coo_tensor_with_dims_and_tensors", "_indices", "_values", "indices",
    "values", "_nnz", "sparse_dim", "dense_dim", "is_coalesced", "_coalesced_", "copy_sparse_to_sparse_",
}  # fmt: skip
# The host needs a result of these before it can go on, if only for the size of their output.
_WAITING = {
    "_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2", "unique_dim",
    "unique_consecutive", "_coalesce", "_to_sparse",
}  # fmt: skip
_INDEXING = {"index", "index_put_", "_index_put_impl_"}
# For a device that it doesn't know, torch has other arithmetic for these, or none.
_NOT_GENERIC = ("convolution", "convolution_backward", "native_layer_norm", "native_group_norm")


class _Module(_DummyBackendModule):
    """``torch.second``. The device draws from the CPU's generator, and so has no state of its own."""

    def get_rng_state(self, device=None):
        return None

    def set_rng_state(self, state, device=None):
        pass


@functools.cache
def install():
    """Give this process the device, for good. So call it only in a forked rank."""
    _setup_privateuseone_for_python_backend(NAME, _Module())
    # The engine may have counted its devices before the fork, and would then have no thread for this one.
    torch.autograd.set_multithreading_enabled(False)
    everything, single = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    for key in ("PrivateUse1", "SparsePrivateUse1"):
        everything.fallback(_run, key)
    for name in _NOT_GENERIC:
        single.impl(name, functools.partial(_run, getattr(aten, name).default), "PrivateUse1")
    for name in ("sparse_dim", "dense_dim", "is_coalesced", "indices", "values"):
        single.impl(name, functools.partial(natively, getattr(aten, name).default), "SparsePrivateUse1")
    for name in ("copy_", "clone", "zero_"):
        single.impl(name, functools.partial(_run, getattr(aten, name).default), "SparsePrivateUse1")
    # `Module.to` then keeps each `Parameter`, as it does for CUDA.
    for key in ("PrivateUse1", "AutogradPrivateUse1"):
        single.impl("_has_compatible_shallow_copy_type", lambda own, other: not (own.is_sparse or other.is_sparse), key)
    return everything, single  # the kernels last as long as these do


def _run(operation, *args, **kwargs):
    name = operation._schema.name.partition("::")[2]
    if name in _VIEWS:
        return operation.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args, **kwargs)
    if name in _SPARSE_PARTS:
        return natively(operation, *args, **kwargs)
    if name == "_copy_from":
        return _copy(*args, **kwargs)
    aliases = {}

    def lower(value):
        if isinstance(value, list | tuple):
            return type(value)(map(lower, value))
        if isinstance(value, torch.device):
            return torch.device("cpu")
        if is_on_device(value):
            alias = host_alias(value)
            aliases[id(alias)] = value, alias
            return alias
        if isinstance(value, torch.Tensor):
            _check_host_tensor(name, value)
        return value

    def lift(value):
        if isinstance(value, list | tuple):
            return type(value)(map(lift, value))
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) not in aliases:
            return device_alias(value)
        own = aliases[id(value)][0]
        is_moved = own.is_sparse or (own.data_ptr(), own.shape) != (value.data_ptr(), value.shape)
        return point_at(own, value) if is_moved else own

    if name in _WAITING or (name == "_index_put_impl_" and any(_is_mask(index) for index in args[1])):
        traffic.note_wait(name, args[0].element_size() if name == "_local_scalar_dense" else 0)
    if name.endswith("_") and isinstance(args[0], torch.Tensor) and not is_on_device(args[0]) and name != "copy_":
        _refuse(name)
    declared = zip(operation._schema.arguments, args, strict=False)
    if any(isinstance(arg, int | float) and str(each.type) == "Tensor" for each, arg in declared):
        operation = operation.overloadpacket  # a Python number that torch had wrapped in a tensor arrives bare
    return lift(operation(*lower(args), **{key: lower(value) for key, value in kwargs.items()}))


def _copy(source, target, non_blocking=False):
    if not is_on_device(target):
        traffic.note_wait("copy to the host", source.nbytes)
    elif not (is_on_device(source) or non_blocking):
        traffic.note_wait("blocking copy to the device")
    host_alias(target).copy_(host_alias(source))
    return target


def _check_host_tensor(name, tensor):
    """CUDA takes a single number from the host, except in a fused optimizer, and copies indices over by itself."""
    if name in _INDEXING and not tensor.is_floating_point():
        traffic.note_wait("indices from the host")
    elif name != "copy_" and (tensor.dim() or name.startswith("_fused")):
        _refuse(name)


def _is_mask(index):
    return is_on_device(index) and index.dtype == torch.bool


def _refuse(name):
    raise RuntimeError(f"Expected all tensors to be on the same device, but `{name}` got {NAME}:0 and cpu")
