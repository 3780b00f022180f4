"""Tensors of which each shard holds a slice."""

from typing import Any

import torch
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor, Replicate, Shard


def is_sliced(value: object) -> bool:
    """Whether it is a ``DTensor``."""
    return issubclass(type(value), DTensor)


def local(tensor: Any) -> Tensor:
    """This rank's slice of a ``DTensor``, in its own memory and unseen by autograd, or a plain tensor as it is."""
    return tensor._local_tensor if is_sliced(tensor) else tensor


def dim_of(tensor: Any) -> int | None:
    """The dimension along which a ``DTensor`` on the lane's mesh is cut, or ``None`` if each rank has all of it."""
    return getattr(tensor.placements[0], "dim", None)


def wrap(part: Tensor, mesh: DeviceMesh, shape: tuple[int, ...], dim: int | None) -> Tensor:
    """The ``DTensor`` of which this rank holds ``part``."""
    placement, stride = Replicate() if dim is None else Shard(dim), torch.empty(shape, device="meta").stride()
    with torch.inference_mode(False), torch.no_grad():
        return DTensor.from_local(part, mesh, [placement], shape=torch.Size(shape), stride=stride)
