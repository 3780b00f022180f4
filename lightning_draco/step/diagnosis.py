"""Why replicas disagreed. This runs only after a vote has failed, so it costs a good step nothing."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch

from lightning_draco.errors import DracoError
from lightning_draco.exchange import codec
from lightning_draco.exchange.forum import Forum
from lightning_draco.exchange.payload import Payload
from lightning_draco.step.batches import leaves

_PATIENCE = timedelta(seconds=10)

_BATCH = (
    "What differed first is the batch. Split the data by `trainer.strategy.shard_index` and `num_shards`, not by the"
    " global rank, and draw augmentation from the global generators of torch, NumPy or `random`."
)
_RANDOM_STATE = (
    "The batches were the same; what differed first is the random state. Don't seed inside the step, and draw the same"
    " random numbers on every rank, rank 0 included."
)
_WEIGHTS = "The batches were the same; what differed is the weights. Change them in the same way on every rank."
_ARITHMETIC = (
    "The batches, the random state and the weights were the same, so only the arithmetic differed. If the step reads"
    " the clock, the rank or an unseeded generator of its own, remove that. If the hardware or its kernels differ in"
    " the last bits, use `vote='median'`. Otherwise more than `max_adversaries` ranks are faulty."
)
_CYCLIC_BATCH = (
    "What differed first is the batch. The cyclic code fetches other shards' batches from each rank's own loader, so a"
    " dataset or sampler can't split the data by shard itself. Leave that to a `DistributedSampler`, or use"
    " `code='repetition'` and split by `trainer.strategy.shard_index`. Draw augmentation from the global generators."
)
_CYCLIC_ARITHMETIC = (
    "The batches and the weights were the same, so only the arithmetic differed. The step must follow from the batch,"
    " the weights and the global generators alone: not from the clock or the rank, nor from state that the shard's"
    " last batch left behind or from changes to gradients during accumulation, both of which need `code='repetition'`."
    " Otherwise more than `max_adversaries` ranks are faulty."
)


def diagnose(forum: Forum, batch: Any, random_state: Any, module: torch.nn.Module) -> str:
    """Compare what went into the step within each group, and say what to do. All ranks call this together."""
    if len(forum.layout.lanes) == 1:
        return ""
    groups = [group.voters for group in forum.layout.groups]
    parts = ((_BATCH, batch), (_RANDOM_STATE, random_state), (_WEIGHTS, list(module.parameters())))
    try:
        for cause, part in parts:
            digests = _swap_digests(forum, part)
            if not all(_has_majority([digests[rank] for rank in voters]) for voters in groups):
                return cause
    except DracoError:
        return "Not all ranks saw the vote fail, so one of them told its peers different things."
    return _ARITHMETIC


def diagnose_cyclic(forum: Forum, batches: Sequence[Any], module: torch.nn.Module) -> str:
    """The same for the cyclic code, where each rank has the ``batches`` of consecutive shards from its own on."""
    size = forum.layout.world_size
    by_shard = defaultdict(list)
    try:
        for offset, batch in enumerate(batches):
            for rank, digest in _swap_digests(forum, batch).items():
                by_shard[(rank + offset) % size].append(digest)
        if not all(map(_has_majority, by_shard.values())):
            return _CYCLIC_BATCH
        weights = list(_swap_digests(forum, list(module.parameters())).values())
    except DracoError:
        return ""
    return _WEIGHTS if size - max(map(weights.count, weights)) > forum.max_adversaries else _CYCLIC_ARITHMETIC


def _swap_digests(forum: Forum, value: Any) -> dict[int, bytes]:
    plain = [leaf.as_subclass(torch.Tensor) if isinstance(leaf, torch.Tensor) else leaf for leaf in leaves(value)]
    digest = Payload([codec.encode(plain, []).claim.digest])
    # A liar may have shown some ranks a quorum, and those won't come.
    forum.channel.timeout = min(forum.channel.timeout, _PATIENCE)
    return {rank: envelope.inline for rank, envelope in forum.meet("diagnosis", digest).heard.items()}


def _has_majority(votes: list[bytes]) -> bool:
    return 2 * max(map(votes.count, votes)) > len(votes)
