"""Tensors as plain bytes, on the host and on a device."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

Part = bytes | bytearray | memoryview | Tensor


def is_plain(tensor: Tensor) -> bool:
    """Whether the tensor's memory holds exactly its values, in order."""
    return tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg())


def flat_bytes(tensor: Tensor) -> Tensor:
    """A tensor's values as ``uint8`` on its own device. It is a view if the tensor is plain."""
    if tensor.numel() == 0:
        return torch.empty(0, dtype=torch.uint8, device=tensor.device)
    flat = tensor.detach().resolve_conj().resolve_neg().contiguous()
    return flat.as_strided((flat.numel(),), (1,)).view(torch.uint8)


def bytes_of(tensor: Tensor) -> Tensor:
    """A tensor's values as ``uint8`` on the CPU. It is a view if the tensor is contiguous and already there."""
    if tensor.numel() == 0:
        return torch.empty(0, dtype=torch.uint8, device="cpu")
    return flat_bytes(tensor).cpu()


def view_of(tensor: Tensor) -> memoryview:
    """The same bytes, for code that knows no tensors."""
    return bytes_of(tensor).numpy().data


def as_tensor(data: bytes | bytearray | memoryview) -> Tensor:
    """The bytes as a ``uint8`` tensor, which shares their memory if that is writable."""
    view = memoryview(data)
    return torch.from_numpy(np.frombuffer(bytearray(view) if view.readonly else view, dtype=np.uint8))


def allocate(length: int) -> memoryview:
    """Room for ``length`` bytes, which takes no memory until it is written."""
    return np.empty(length, dtype=np.uint8).data


def length_of(part: Part) -> int:
    """The number of bytes that a part stands for."""
    return part.nbytes if isinstance(part, Tensor | memoryview) else len(part)


def slabs(tensor: Tensor, limit: int) -> Iterator[Tensor]:
    """Views of at most ``limit`` bytes that hold the tensor's values in order, so that each can be copied alone."""
    if tensor.nbytes <= limit or tensor.numel() == 1:
        yield tensor
    elif rows := limit // (tensor.nbytes // len(tensor)):
        yield from (tensor[start : start + rows] for start in range(0, len(tensor), rows))
    else:
        for row in range(len(tensor)):
            yield from slabs(tensor[row], limit)


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Put a host tensor on the device without waiting for the device.

    The copy keeps the values of this moment. A tensor that is already there is returned as it is.
    """
    if device.type != "cuda" or not tensor.is_cpu:
        return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "mps")
    # A copy from pageable memory may wait for the stream. `pin_memory()` would share a tensor that is pinned already.
    pinned = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu", pin_memory=True)
    return pinned.copy_(tensor).to(device, non_blocking=True)
