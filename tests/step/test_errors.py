"""Honest ranks that disagree or fall out of step are told why, and nobody waits for the timeout."""

import time

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.utils.data import DataLoader, DistributedSampler, Subset

from tests.data.loaders import Noting, Stream
from tests.step.table import Case, draco, play, run_each, selected
from tests.training import Classifier, Points, loader


class ReadsTheClock(Classifier):
    def training_step(self, batch, batch_idx):
        return self.loss(batch) * (1 + time.perf_counter_ns() % 100_003 / 1e5)


class ReadsTheClockAndFetches(ReadsTheClock):
    def training_step(self, dataloader_iter):
        return super().training_step(next(dataloader_iter)[0], 0)


class SeedsByRank(Classifier):
    def training_step(self, batch, batch_idx):
        torch.manual_seed(self.global_rank)
        return self.loss((nn.functional.dropout(batch[0]), batch[1]))


class PreviewsBesideAFault(Classifier):
    def training_step(self, batch, batch_idx):
        if self.global_rank == 0:
            torch.randperm(4)
        return self.loss((nn.functional.dropout(batch[0]), batch[1])) * (2 if self.global_rank == 1 else 1)


class SyncsOnRankZero(Classifier):
    """The others are by then comparing the epoch's running total."""

    def training_step(self, batch, batch_idx):
        self.log("loss", loss := self.loss(batch), on_step=False, on_epoch=True, sync_dist=True)
        return loss

    def on_train_batch_end(self, *_):
        if self.global_rank == 0:
            self.all_gather(torch.ones(1))


class DriftsByRank(Classifier):
    def on_train_batch_end(self, *_):
        self.net[0].bias.data += 0.01 * self.global_rank


class SyncsOnOneShard(Classifier):
    def on_train_batch_end(self, outputs, batch, batch_idx):
        if self.trainer.strategy.shard_index == 1:
            self.log("loss", outputs["loss"], sync_dist=True, prog_bar=True)


class StopsOnOneShard(Classifier):
    def on_train_batch_end(self, *_):
        self.trainer.should_stop = self.trainer.strategy.shard_index == 1


class EndsEpochOnOneShard(Classifier):
    def on_train_batch_start(self, batch, batch_idx):
        return -1 if batch_idx == 2 and self.trainer.strategy.shard_index == 0 else None


class CrashesOnOneShard(Classifier):
    def on_after_backward(self):
        if self.trainer.strategy.shard_index == 1:
            raise OSError("The disk is full.")


class AllReduces(Classifier):
    def training_step(self, batch, batch_idx):
        dist.all_reduce(batch[0])
        return self.loss(batch)


class GathersGradients(Classifier):
    def training_step(self, batch, batch_idx):
        return self.all_gather(self.net(batch[0]), sync_grads=True).mean()


class Sharded(Classifier):
    def configure_optimizers(self):
        return ZeroRedundancyOptimizer(self.parameters(), torch.optim.SGD, lr=0.1)


def with_layer(layer):
    model = Classifier()
    model.net.append(layer())
    return model


def loading(make, **options):
    return Case(lambda: Noting(make), options=options.copy, drive=lambda trainer, model, _: trainer.fit(model))


def by_rank(trainer):
    return DataLoader(Subset(Points(), range(trainer.global_rank, 48, trainer.world_size)), batch_size=4)


def streamed_by_rank(trainer):
    return DataLoader(Stream(trainer.global_rank, trainer.world_size), batch_size=4)


def one_sample(trainer):
    return DataLoader(Stream(trainer.strategy.shard_index, trainer.strategy.num_shards, size=1))


def split_in_five(trainer):
    return loader(shuffle=False, sampler=DistributedSampler(Points(), 5, trainer.strategy.shard_index))


BATCH = ("differed first is the batch", "shard_index")
ARITHMETIC = ("only the arithmetic differed", "clock")
WEIGHTS = ("differed first is the weights",)
OUT_OF_STEP = ("out of step", "ranks 0 (", "ranks 1 (", "gradient")
# The case, the code, the number of ranks, and what every rank's error says.
CASES = {
    "clock": (Case(ReadsTheClock), "repetition", 3, ARITHMETIC),
    "clock_with_dataloader_iter": (Case(ReadsTheClockAndFetches), "repetition", 3, ARITHMETIC),
    "clock_cyclic": (Case(ReadsTheClock), "cyclic", 3, ARITHMETIC),
    "split_by_rank": (loading(by_rank, use_distributed_sampler=False), "repetition", 6, BATCH),
    "split_by_rank_cyclic": (loading(by_rank, use_distributed_sampler=False), "cyclic", 3, BATCH),
    "stream_split_by_rank": (loading(streamed_by_rank), "repetition", 3, BATCH),
    "seeded_by_rank": (Case(SeedsByRank), "repetition", 3, ("differed first is the random state",)),
    "preview_and_a_fault": (Case(PreviewsBesideAFault), "repetition", 3, ("random state, on rank 0 (", "fork_rng")),
    "rank_zero_syncs": (Case(SyncsOnRankZero), "repetition", 3, ("out of step", "all_gather")),
    "weights": (Case(DriftsByRank), "repetition", 3, WEIGHTS),
    "weights_cyclic": (Case(DriftsByRank), "cyclic", 3, WEIGHTS),
    "one_shard_syncs": (Case(SyncsOnOneShard), "repetition", 6, (*OUT_OF_STEP, "self.log(")),
    "one_shard_stops": (Case(StopsOnOneShard), "repetition", 6, OUT_OF_STEP),
    "one_shard_ends_its_epoch": (Case(EndsEpochOnOneShard), "repetition", 6, OUT_OF_STEP),
    "one_shard_raises": (Case(CrashesOnOneShard), "repetition", 6, ("OSError: The disk is full.",)),
    "one_rank_stops_cyclic": (Case(StopsOnOneShard), "cyclic", 3, ("out of step", "rank 1 (", "audit")),
    "raw_collective": (Case(AllReduces), "repetition", 3, ("called `torch.distributed` itself", "self.all_gather")),
    "sync_grads": (Case(GathersGradients), "cyclic", 3, ("around the code",)),
    "sync_batchnorm": (Case(lambda: with_layer(lambda: nn.SyncBatchNorm(3))), "cyclic", 3, ("past the code",)),
    "sharded_optimizer": (Case(Sharded), "repetition", 3, ("be sharded", "draco_ddp")),
    "lazy_layer": (Case(lambda: with_layer(lambda: nn.LazyLinear(3))), "repetition", 3, ("dummy batch",)),
    "too_few_samples": (Case(data=lambda _: loader(2)), "cyclic", 3, ("2 samples, too few for 3 shards",)),
    "empty_stream": (loading(one_sample), "repetition", 6, ("empty on the shards [1]",)),
    "sampler_for_other_shards": (loading(split_in_five), "repetition", 3, ("5 parts", "distributed_sampler_kwargs")),
}

REFUSED = {
    *("sync_grads", "sync_batchnorm", "sharded_optimizer", "lazy_layer"),
    *("too_few_samples", "empty_stream", "sampler_for_other_shards"),
}
OWN_ERRORS = {("one_shard_raises", rank): "OSError" for rank in (1, 3, 5)}


@pytest.fixture(scope="module")
def errors(request):
    chosen, found = selected(request, CASES), {}
    for size in {entry[2] for entry in chosen.values()}:
        cases = {name: entry for name, entry in chosen.items() if entry[2] == size}
        found |= run_each(cases, size, lambda entry: play(entry[0], draco(code=entry[1])).error)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_rank_stops_with_the_reason(errors, name):
    for rank, error in enumerate(errors[name]):
        assert error.split(":")[0] == OWN_ERRORS.get((name, rank), "ValueError" if name in REFUSED else "DracoError")
        assert "within the timeout" not in error
        assert all(phrase in error for phrase in CASES[name][3]), error
