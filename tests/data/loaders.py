"""Data as users write it, and a module that notes what it is fed."""

import random

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, Sampler, default_collate, get_worker_info

from tests.training import Classifier, Points


class Noting(Classifier):
    """Notes each batch. Loaders come from ``make(trainer)``, once the ranks have met."""

    def __init__(self, make, noisy=False):
        super().__init__(noisy)
        self.make, self.notes = make, []

    def train_dataloader(self):
        return self.make(self.trainer)

    def training_step(self, batch, batch_idx):
        return sum(self.loss(part) for part in _parts(batch))

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.notes.append([part[0][:, 0].tolist() for part in _parts(batch)])


def _parts(batch):
    return [part for part in batch.values() if part is not None] if isinstance(batch, dict) else [batch]


def place_of(trainer):
    """The shard and the number of shards, under DRACO or DDP."""
    strategy = trainer.strategy
    return getattr(strategy, "shard_index", trainer.global_rank), getattr(strategy, "num_shards", trainer.world_size)


class Stream(IterableDataset):
    def __init__(self, shard, num_shards, size=24, augment=False):
        self.points, self.indices = Points(48, augment), range(shard, size, num_shards)

    def __iter__(self):
        worker = get_worker_info()
        indices = self.indices[worker.id :: worker.num_workers] if worker else self.indices
        return (self.points[index] for index in indices)


class SizedStream(Stream):
    def __len__(self):
        return len(self.indices)


class Shuffler(Sampler):
    """Shuffles with the global generators of NumPy and ``random``."""

    def __len__(self):
        return 48

    def __iter__(self):
        yield from random.sample(np.random.permutation(48).tolist(), 48)


class PairSwapper:
    """A batch sampler of no class that Lightning knows, around the sampler that it is given."""

    def __init__(self, sampler, batch_size, drop_last=False):
        self.sampler, self.batch_size, self.drop_last = sampler, batch_size, drop_last

    def __len__(self):
        return len(self.sampler) // self.batch_size

    def __iter__(self):
        order = list(self.sampler)[::-1]
        return (order[index :: len(self)] for index in range(len(self)))


class Buckets:
    """A batch sampler that splits the data itself."""

    def __init__(self, shard, num_shards):
        self.batches = torch.arange(48).view(-1, 4)[shard::num_shards].tolist()

    def __len__(self):
        return len(self.batches)

    def __iter__(self):
        return iter(random.sample(self.batches, len(self)))


class Wrapping(DataLoader):
    def __iter__(self):
        for inputs, labels in super().__iter__():
            yield inputs + 0.1 * torch.randn_like(inputs), labels


class Bookmarked:
    """A loader that keeps its own place."""

    def __init__(self):
        self.batches, self.place = list(DataLoader(Points(16), batch_size=4)), 0

    def __len__(self):
        return len(self.batches)

    def __iter__(self):
        self.place %= len(self)
        while self.place < len(self):
            self.place += 1
            yield self.batches[self.place - 1]

    def state_dict(self):
        return {"place": self.place}

    def load_state_dict(self, state):
        self.place = state["place"]


def mixing_collate(samples):
    inputs, labels = default_collate(samples)
    return inputs.lerp(inputs.flip(0), float(np.random.beta(1, 5))), labels
