"""Any loader gives the replicas of a shard the same batches, and those are DDP's where DDP's are fixed."""

import os
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import CombinedLoader
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    SequentialSampler,
    Subset,
    WeightedRandomSampler,
    random_split,
)

from tests.data.loaders import (
    Buckets,
    Noting,
    PairSwapper,
    Shuffler,
    SizedStream,
    Stream,
    Wrapping,
    mixing_collate,
    place_of,
)
from tests.step.table import Case, Cyclic, Repetition, names, selected
from tests.training import Points, loader

BY_INDEX = "by their indices"
OWN_SPLIT = "split the data by shard itself"


def case(make, reference="ddp", refusal=None, seed=None, **options):
    def drive(trainer, model, _):
        if seed is not None:
            pl.seed_everything(seed, workers=True)
        try:
            trainer.fit(model)
        finally:
            os.environ.pop("PL_GLOBAL_SEED", None), os.environ.pop("PL_SEED_WORKERS", None)

    return Case(partial(Noting, make), options=options.copy, drive=drive, reference=reference, refusal=refusal)


def weighted(generator=None):
    return loader(shuffle=False, sampler=WeightedRandomSampler(torch.arange(48.0), 32, generator=generator))


def batched_by(batch_sampler):
    return DataLoader(Points(), batch_sampler=batch_sampler)


def stream(trainer, kind=Stream, workers=0, **options):
    return DataLoader(kind(*place_of(trainer), **options), batch_size=4, num_workers=workers)


def own_part(trainer, size=48):
    shard, num_shards = place_of(trainer)
    return DataLoader(Subset(Points(), range(shard, size, num_shards)), batch_size=4)


def combined(mode):
    return lambda _: CombinedLoader({"long": loader(32), "short": loader(16)}, mode)


UNSPLIT = {"use_distributed_sampler": False}
CASES = {
    "shuffled_without_a_seed": case(lambda _: loader(32)),
    "shuffled_with_a_seed": case(lambda _: loader(32), seed=7),
    "augmented": case(lambda _: loader(32, augment=True, collate_fn=mixing_collate), "uncoded"),
    "workers": case(lambda _: loader(16, augment=True, num_workers=1), "uncoded", seed=7),
    "persistent_workers": case(lambda _: loader(16, augment=True, num_workers=2, persistent_workers=True), "uncoded"),
    "weighted_sampler": case(lambda _: weighted(), "uncoded"),
    "sampler_with_a_generator": case(lambda _: weighted(torch.Generator().manual_seed(3))),
    "custom_sampler": case(lambda _: loader(shuffle=False, sampler=Shuffler()), "uncoded"),
    "batch_sampler": case(lambda _: batched_by(BatchSampler(SequentialSampler(range(44)), 4, drop_last=True))),
    "custom_batch_sampler": case(lambda _: batched_by(PairSwapper(SequentialSampler(range(48)), 4))),
    "batch_sampler_that_splits": case(lambda t: batched_by(Buckets(*place_of(t))), "uncoded", OWN_SPLIT, **UNSPLIT),
    "dataset_that_splits": case(own_part, refusal=OWN_SPLIT, **UNSPLIT),
    "own_distributed_sampler": case(lambda _: loader(shuffle=False, sampler=DistributedSampler(Points(), seed=5))),
    "no_distributed_sampler": case(lambda _: loader(8), "uncoded", **UNSPLIT),
    "no_distributed_sampler_and_a_generator": case(
        lambda _: loader(8, generator=torch.Generator().manual_seed(3)), "uncoded", **UNSPLIT
    ),
    "unseeded_split": case(lambda _: DataLoader(random_split(Points(), [32, 16])[0], batch_size=4), "uncoded"),
    "iterable": case(stream, refusal=BY_INDEX),
    "iterable_with_workers": case(partial(stream, workers=1, augment=True), "uncoded", BY_INDEX, seed=7),
    "loader_subclass": case(lambda _: Wrapping(Points(), batch_size=4, shuffle=True), "uncoded", BY_INDEX),
    "combined_cycling": case(combined("max_size_cycle")),
    "combined_shortest": case(combined("min_size")),
    "combined_longest": case(combined("max_size")),
    "last_partial_batch": case(lambda _: loader(37), accumulate_grad_batches=2),
    "uneven_iterables": case(partial(stream, size=25), "uncoded", BY_INDEX, accumulate_grad_batches=2),
    "uneven_lengths": case(partial(stream, kind=SizedStream, size=25), "uncoded", BY_INDEX),
    "reloaded": case(lambda trainer: loader(16 + 16 * trainer.current_epoch), reload_dataloaders_every_n_epochs=1),
}
NAMES = names(
    CASES,
    slow=[
        "sampler_with_a_generator",
        "batch_sampler_that_splits",
        "dataset_that_splits",
        "reloaded",
        "combined_cycling",
        "persistent_workers",
        "iterable_with_workers",
        "batch_sampler",
        "custom_batch_sampler",
        "combined_shortest",
        "loader_subclass",
        "shuffled_with_a_seed",
        "weighted_sampler",
        "combined_longest",
        "no_distributed_sampler_and_a_generator",
        "uneven_lengths",
        "no_distributed_sampler",
    ],
)


@pytest.fixture(scope="module")
def repetition(request):
    return Repetition(selected(request, CASES))


@pytest.fixture(scope="module")
def cyclic(request):
    return Cyclic(selected(request, CASES))


@pytest.mark.parametrize("name", NAMES)
def test_the_repetition_code_gives_the_clean_bits_and_the_reference_batches(repetition, name):
    repetition.check(name)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_the_cyclic_code_is_right_to_rounding_or_says_why_not(cyclic, name):
    cyclic.check(name)


@pytest.mark.parametrize("name", ["uneven_iterables", "uneven_lengths"])
def test_uneven_shards_end_together_with_the_shortest(repetition, name):
    assert [len(result.notes) for result in repetition.attacked[name]] == [2 * 3] * 6


@pytest.mark.parametrize("name", ["custom_sampler", "unseeded_split"])
def test_the_shards_split_one_order_between_them(repetition, name):
    first, second = (result.notes[: len(result.notes) // 2] for result in repetition.attacked[name][:2])
    samples = [sample for (batch,) in first + second for sample in batch]
    assert len(set(samples)) == len(samples) >= 32
