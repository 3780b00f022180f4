"""What a collective makes of the shards' tensors."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_draco.digest.payload import to_device
from lightning_draco.errors import DracoError

_OPERATIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "sum": torch.add,
    "mean": torch.add,
    "avg": torch.add,
    "product": torch.mul,
    "min": torch.minimum,
    "max": torch.maximum,
    "band": torch.bitwise_and,
    "bor": torch.bitwise_or,
    "bxor": torch.bitwise_xor,
}


def name_of(reduce_op: object) -> str:
    """The name of a ``ReduceOp``, or of one of Lightning's words for them."""
    operation = getattr(reduce_op, "op", reduce_op)
    name = "sum" if operation is None else str(getattr(operation, "name", operation)).lower()
    if name not in _OPERATIONS:
        raise ValueError(f"`reduce_op={reduce_op!r}` is not one of {', '.join(map(repr, _OPERATIONS))}.")
    return name


def plain(tensor: Tensor) -> Tensor:
    """The values alone."""
    return tensor.detach() if tensor.is_sparse else tensor.detach().as_subclass(Tensor)


def alike(parts: Sequence[Any], label: str) -> list[Tensor]:
    """Raise unless the shards' tensors have one shape."""
    shapes = [tuple(part.shape) if isinstance(part, Tensor) else None for part in parts]
    if None in shapes or len(set(shapes)) > 1:
        raise DracoError(f"The shards passed the shapes {shapes} for {label}. Pad them to one.")
    return list(parts)


def reduced(parts: Sequence[Any], name: str, label: str) -> Tensor:
    """Reduce the shards' tensors. They are taken in order, so that every rank gets the same bits."""
    result = functools.reduce(_OPERATIONS[name], alike(parts, label))
    return result / len(parts) if name in ("mean", "avg") else result


def fill(target: Tensor, values: Any, label: str) -> None:
    """Overwrite ``target`` as a back end does, unseen by autograd."""
    if not isinstance(values, Tensor) or values.numel() != target.numel():
        shape = tuple(getattr(values, "shape", ()))
        raise DracoError(f"A tensor of shape {shape} came for {label}, which has room for {tuple(target.shape)}.")
    with torch.inference_mode(target.is_inference()), torch.no_grad():
        if target.is_sparse:
            target.copy_(values.to(target.device))
        else:
            target.data.copy_(to_device(values, target.device).view(target.shape))
