"""The second device's tensors are plain ones, whose storage is a CPU storage's memory under another device's name."""

import torch

NAME = "second"

_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SPARSE_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.SparseCPU)
aten = torch.ops.aten


def is_on_device(value):
    return isinstance(value, torch.Tensor) and value.device.type == NAME


def natively(operation, *args, **kwargs):
    """Run the CPU's kernel on the device's own tensors. That suits the kernels that touch no values."""
    is_sparse = operation.has_kernel_for_dispatch_key(torch._C.DispatchKey.SparseCPU)
    return operation.redispatch(_SPARSE_CPU if is_sparse else _CPU, *args, **kwargs)


def host_alias(tensor):
    """A CPU tensor in the same memory. Nothing counts this, so it is only for what a real device does by itself."""
    if not is_on_device(tensor):
        return tensor
    if tensor.is_sparse:
        return _sparse_like(tensor, host_alias)
    alias = torch.empty(0, dtype=tensor.dtype, device="cpu")
    return alias.set_(tensor.untyped_storage().backing, tensor.storage_offset(), tensor.shape, tensor.stride())


def device_alias(tensor):
    """The reverse."""
    if tensor.is_sparse:
        return _sparse_like(tensor, device_alias)
    return point_at(torch._C._acc.create_empty_tensor([0], tensor.dtype), tensor)


def point_at(target, tensor):
    """Give the device's tensor ``target`` the memory and the shape of the CPU's ``tensor``."""
    if target.is_sparse:
        return natively(aten.copy_sparse_to_sparse_.default, target, device_alias(tensor))
    backing = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(backing.data_ptr(), torch.device(NAME, 0), backing.nbytes())
    storage.backing = backing
    place = tensor.storage_offset(), tensor.shape, tensor.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_CPU, target, storage, *place)
    return target


def _sparse_like(tensor, alias):
    indices, values = alias(tensor._indices()), alias(tensor._values())
    return torch.sparse_coo_tensor(
        indices, values, tensor.shape, is_coalesced=tensor.is_coalesced(), check_invariants=False
    )
