"""Lightning's collectives, over the shards' voted values."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lightning_draco.compat.decisions import check_whole_world
from lightning_draco.errors import DracoError
from lightning_draco.protocol.values import Values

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


def reduce(values: Values, tensor: Tensor, group: object, reduce_op: object) -> None:
    """Reduce ``tensor`` in place. The shards' tensors are taken in order, so that every rank gets the same bits."""
    check_whole_world(group, "`group`")
    operation = getattr(reduce_op, "op", reduce_op)
    name = "sum" if operation is None else str(getattr(operation, "name", operation)).lower()
    if name not in _OPERATIONS:
        raise ValueError(f"`reduce_op={reduce_op!r}` is not one of {', '.join(map(repr, _OPERATIONS))}.")
    parts = _gather_alike(values, f"reduce ({name})", tensor)
    result = functools.reduce(_OPERATIONS[name], parts)
    tensor.detach().copy_(result / len(parts) if name in ("mean", "avg") else result)


def all_gather(values: Values, tensor: Tensor, group: object, sync_grads: bool) -> Tensor:
    """Stack the shards' tensors."""
    check_whole_world(group, "`group`")
    if sync_grads and tensor.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "`all_gather(sync_grads=True)` would carry gradients around the code. Gather without it, and put this"
            " shard's own tensor back at `trainer.strategy.shard_index`."
        )
    return torch.stack(_gather_alike(values, "all_gather", tensor)).to(tensor.device)


def broadcast(values: Values, value: object, source: int, world_size: int) -> Any:
    """Return the value of the rank ``source``. A tensor goes to the device of the one that this rank passed in."""
    if source not in range(world_size):
        raise ValueError(f"`src={source!r}` is not one of the ranks 0 to {world_size - 1}.")
    result = values.broadcast(value, source)
    return result.to(value.device) if isinstance(value, Tensor) and isinstance(result, Tensor) else result


def decide(values: Values, decision: bool, needs_all: bool) -> bool:
    """Whether all shards, or any, have decided so."""
    decisions = [vote is True for vote in values.gather("decision", decision)]
    return all(decisions) if needs_all else any(decisions)


def _gather_alike(values: Values, purpose: str, tensor: Tensor) -> list[Tensor]:
    parts = values.gather(purpose, tensor.detach().as_subclass(Tensor))
    if any(not isinstance(part, Tensor) or part.shape != tensor.shape for part in parts):
        shapes = [tuple(getattr(part, "shape", ())) for part in parts]
        raise DracoError(f"The shards passed the shapes {shapes} to {purpose}. Pad them to one.")
    return parts
