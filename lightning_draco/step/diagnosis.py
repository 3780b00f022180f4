"""Why replicas disagreed. This runs only after a vote has failed, so it costs a good step nothing."""

import dataclasses
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import torch

from lightning_draco.errors import DracoError
from lightning_draco.exchange import codec
from lightning_draco.exchange.forum import Forum
from lightning_draco.exchange.layout import Group
from lightning_draco.exchange.payload import Payload

_PATIENCE = timedelta(seconds=10)
_DIGEST_BYTES = 32

_CAUSES = (
    "What differed first is the batch. Split the data by `trainer.strategy.shard_index` and `num_shards`, not by the"
    " global rank, and draw augmentation from the global generators of torch, NumPy or `random`.",
    "The batches were the same; what differed first is the random state. Don't seed inside the step, and draw the same"
    " random numbers on every rank, rank 0 included.",
    "The batches and the random state were the same; what differed is the weights. Change them in the same way on every"
    " rank.",
)
_ARITHMETIC = (
    "The batches, the random state and the weights were the same, so only the arithmetic differed. If the step reads"
    " the clock, the rank or an unseeded generator of its own, remove that. If the hardware or its kernels differ in"
    " the last bits, use `vote='median'`. Otherwise more than `max_adversaries` ranks are faulty."
)
_CYCLIC = (
    "If no more than `max_adversaries` ranks are faulty, the holders of a shard computed different gradients. The step"
    " must follow from the batch, the weights and the global generators alone: not from the clock or the rank, nor from"
    " changes to the batch in `on_train_batch_start` or to gradients during accumulation."
)


def diagnose(forum: Forum, batch: Any, random_state: Any, module: torch.nn.Module, *, is_cyclic: bool) -> str:
    """Compare what went into the step within each group, and say what to do. All ranks call this together."""
    if len(forum.layout.lanes) == 1:
        return _CYCLIC if is_cyclic else ""
    parts = (_plain(batch), random_state, list(module.parameters()))
    fingerprints = Payload([codec.encode(part, []).claim.digest for part in parts])
    # A liar may have shown some ranks a quorum, and those won't come.
    forum.channel.timeout = min(forum.channel.timeout, _PATIENCE)
    try:
        meeting = forum.meet("diagnosis", fingerprints)
    except DracoError:
        return "Not all ranks saw the vote fail, so one of them told its peers different things."
    for index, cause in enumerate(_CAUSES):
        digests = {
            rank: envelope.inline[index * _DIGEST_BYTES : (index + 1) * _DIGEST_BYTES]
            for rank, envelope in meeting.heard.items()
        }
        if not all(_has_quorum(group, digests) for group in forum.layout.groups):
            return cause
    return _ARITHMETIC


def _has_quorum(group: Group, digests: dict[int, bytes]) -> bool:
    votes = [digests[rank] for rank in group.voters]
    return max(map(votes.count, votes)) >= group.quorum


def _plain(value: Any, depth: int = 0) -> Any:
    """Open up the containers that a batch may come in."""
    if depth > 16 or isinstance(value, torch.Tensor):
        return value.as_subclass(torch.Tensor) if isinstance(value, torch.Tensor) else None
    if isinstance(value, Mapping):
        value = list(value.values())
    elif dataclasses.is_dataclass(value) or (hasattr(value, "__dict__") and not callable(value)):
        value = list(getattr(value, "__dict__", {}).values())
    return [_plain(item, depth + 1) for item in value] if isinstance(value, list | tuple) else value
