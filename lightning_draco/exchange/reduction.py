"""Lightning's reduce operations, over the shards' voted values."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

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


def operation_name(reduce_op: Any) -> str:
    """The name of a ``ReduceOp`` or of a string such as ``"mean"``."""
    operation = getattr(reduce_op, "op", reduce_op)
    name = "sum" if operation is None else str(getattr(operation, "name", operation)).lower()
    if name not in _OPERATIONS:
        raise ValueError(f"`reduce_op={reduce_op!r}` is not one of {', '.join(map(repr, _OPERATIONS))}.")
    return name


def combine(name: str, parts: list[Tensor]) -> Tensor:
    """Reduce the shards' tensors in shard order, so that every rank gets the same bits."""
    result = reduce(_OPERATIONS[name], parts)
    return result / len(parts) if name in ("mean", "avg") else result
