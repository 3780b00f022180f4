"""Samplers that split by shard where they would split by rank."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch.utils.data import DataLoader, DistributedSampler, RandomSampler

from lightning_draco.data.generators import Generator


class GlobalBatchSampler(DistributedSampler):
    """Cuts one order into global batches, and gives a shard every ``num_replicas``-th sample of each.

    A global batch holds the same samples for any number of shards. The last one is filled from the start of the
    order, unless ``drop_last``.
    """

    def __init__(
        self, source: Any, global_batch_size: int, *, num_replicas: int, rank: int, seed: int, drop_last: bool
    ) -> None:
        # A plain shuffle follows `seed` and the epoch as under DDP, whatever the state of the global generator.
        is_shuffle = type(source) is RandomSampler and not source.replacement and len(source) == len(source.data_source)
        super().__init__(source, num_replicas=num_replicas, rank=rank, shuffle=is_shuffle, seed=seed)
        self._sampler = source
        rounded = math.floor if drop_last else math.ceil
        self.total_size = rounded(len(source) / global_batch_size) * global_batch_size
        self.num_samples = self.total_size // num_replicas

    def __iter__(self) -> Iterator[Any]:
        if self.shuffle:
            whole: DistributedSampler = DistributedSampler(self.dataset, num_replicas=1, rank=0, seed=self.seed)
            whole.set_epoch(self.epoch)
            order = list(whole)
        else:
            order = list(self._sampler)
        return (order[position % len(order)] for position in range(self.rank, self.total_size, self.num_replicas))

    def set_epoch(self, epoch: int) -> None:
        """Pass the epoch on to the source."""
        super().set_epoch(epoch)
        if hasattr(self._sampler, "set_epoch"):
            self._sampler.set_epoch(epoch)


def splitting_sampler(loader: DataLoader) -> DistributedSampler | None:
    """The sampler that splits the loader's data between ranks, if there is one."""
    sampler = loader.sampler if loader.batch_sampler is None else getattr(loader.batch_sampler, "sampler", None)
    return sampler if isinstance(sampler, DistributedSampler) else None


def with_attributes(loader: DataLoader, **attributes: Any) -> DataLoader:
    """A copy of a loader, of any subclass, with some attributes replaced."""
    twin = copy.copy(loader)
    # A loader refuses plain assignment once it is built, and must not share its workers with its copy.
    vars(twin).update(attributes, _iterator=None)
    return twin


def with_own_generators(sampler: Any) -> Any:
    """A copy of a sampler that draws what it would, and leaves its generators where they are."""
    twin = copy.copy(sampler)
    for name, value in list(getattr(twin, "__dict__", {}).items()):
        if isinstance(value, Generator):
            vars(twin)[name] = copy.deepcopy(value)
        elif name == "sampler":
            vars(twin)[name] = with_own_generators(value)
    return twin


def split_by_shard(loader: DataLoader, *, world_size: int, num_shards: int, shard: int) -> DataLoader:
    """Return a copy of ``loader`` in which a ``DistributedSampler`` over all ranks is one over the shards."""
    sampler = splitting_sampler(loader)
    if sampler is None or sampler.num_replicas != world_size or world_size == num_shards:
        return with_attributes(loader)
    size = len(sampler.dataset)  # type: ignore[arg-type]
    rounded = math.floor if getattr(sampler, "drop_last", False) else math.ceil
    is_stock = type(sampler).__iter__ is DistributedSampler.__iter__
    if not is_stock and (len(sampler), sampler.total_size) != (rounded(size / world_size), len(sampler) * world_size):
        raise ValueError(
            f"`{type(sampler).__name__}` splits the data between {world_size} ranks in a way of its own, but there are"
            f" {num_shards} shards. Build it with `**trainer.distributed_sampler_kwargs`."
        )
    twin = copy.copy(sampler)
    twin.num_replicas, twin.rank, twin.num_samples = num_shards, shard, rounded(size / num_shards)
    twin.total_size = twin.num_samples * num_shards
    if loader.batch_sampler is None:
        return with_attributes(loader, sampler=twin)
    batch_sampler: Any = copy.copy(loader.batch_sampler)
    batch_sampler.sampler = twin
    if hasattr(batch_sampler, "_batch_sampler"):  # Lightning's wrapper, which records the indices of predictions
        batch_sampler._batch_sampler = copy.copy(batch_sampler._batch_sampler)
        batch_sampler._batch_sampler.sampler = twin
    own = twin if loader.sampler is sampler else loader.sampler
    return with_attributes(loader, sampler=own, batch_sampler=batch_sampler)


@contextmanager
def drawn_once(sampler: DistributedSampler) -> Iterator[None]:
    """Hold one order while the sampler is run for several shards: a source with its own generator would move on."""
    holder: Any = sampler if isinstance(sampler, GlobalBatchSampler) else sampler.dataset
    is_wrapper = holder is sampler or type(holder).__name__ == "_DatasetSamplerWrapper"
    source, rank = holder._sampler if is_wrapper else None, sampler.rank
    if source is not None:
        holder._sampler = list(source)
    try:
        yield
    finally:
        sampler.rank = rank
        if source is not None:
            holder._sampler = source
