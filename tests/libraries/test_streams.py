"""Streams that split themselves by rank: litdata, webdataset and Hugging Face `datasets`, on local files."""

import json
from functools import partial

import pytest
import pytorch_lightning as pl
from torch.utils.data import DataLoader

from lightning_draco import Adversary
from tests import ranks
from tests.libraries.scripts import LIAR, RANKS, SHARDS, check_like_ddp, check_same_bits, fit
from tests.training import Classifier, Points

pytestmark = pytest.mark.slow

SIZE, FILES, BATCH = 64, 8, 4
POINTS = Points(SIZE)


def sample(number):
    return {"inputs": POINTS.inputs[number].numpy(), "label": int(POINTS.labels[number]), "number": number}


def numbers_in(file):
    return range(file * SIZE // FILES, (file + 1) * SIZE // FILES)


class Streamed(Classifier):
    """Gets its loader from ``make_loader(trainer)``, and notes which samples it trains on."""

    def __init__(self, make_loader):
        super().__init__()
        self.make_loader = make_loader
        self.seen = {}

    def train_dataloader(self):
        return self.make_loader(self.trainer)

    def training_step(self, batch, batch_idx):
        inputs, labels, numbers = batch.values() if isinstance(batch, dict) else batch
        self.seen.setdefault(self.current_epoch, []).extend(numbers.tolist())
        return self.loss((inputs, labels))


@pytest.fixture(scope="module")
def litdata_loader(library, tmp_path_factory):
    litdata, folder = library("litdata"), str(tmp_path_factory.mktemp("litdata"))
    write = partial(litdata.optimize, sample, list(range(SIZE)), folder, chunk_size=SIZE // FILES, num_workers=1)
    # In a process of its own, as it sets the start method and environment variables for good.
    ranks.run(lambda rank: write(start_method="fork"), 1)

    def make(trainer, **options):
        return litdata.StreamingDataLoader(litdata.StreamingDataset(folder, shuffle=True), batch_size=BATCH, **options)

    return make


@pytest.fixture(scope="module")
def webdataset_loader(library, tmp_path_factory):
    wds, folder = library("webdataset"), tmp_path_factory.mktemp("webdataset")
    files, keys = [str(folder / f"{file}.tar") for file in range(FILES)], ("inputs.npy", "label.cls", "number.cls")
    for file, path in enumerate(files):
        with wds.TarWriter(path) as writer:
            for number in numbers_in(file):
                writer.write({"__key__": str(number), **dict(zip(keys, sample(number).values(), strict=True))})

    def make(trainer, **options):
        dataset = wds.WebDataset(files, nodesplitter=wds.split_by_node, shardshuffle=False)
        return wds.WebLoader(dataset.decode().to_tuple(*keys), batch_size=BATCH, **options)

    return make


@pytest.fixture(scope="module")
def datasets_loader(library, tmp_path_factory):
    datasets, distributed = library("datasets"), library("datasets.distributed")
    files = [tmp_path_factory.mktemp("datasets") / f"{file}.jsonl" for file in range(FILES)]
    for file, path in enumerate(files):
        path.write_text(
            "\n".join(json.dumps(sample(number), default=lambda a: a.tolist()) for number in numbers_in(file))
        )

    def make(trainer, **options):
        dataset = datasets.load_dataset("json", data_files=[*map(str, files)], split="train", streaming=True)
        dataset = dataset.shuffle(seed=0, buffer_size=8).with_format("torch")
        dataset = distributed.split_dataset_by_node(dataset, rank=trainer.global_rank, world_size=trainer.world_size)
        return DataLoader(dataset, batch_size=BATCH, **options)

    return make


def script(make_loader, strategy, *callbacks, **options):
    return fit(strategy, Streamed(make_loader), *callbacks, **options)


def check_same_samples(runs, stock):
    """DDP's ranks split each epoch between them, and each rank here gets the samples of the one that it stands for."""
    for epoch in stock[0].seen:
        assert sorted(number for run in stock for number in run.seen[epoch]) == list(range(SIZE))
    assert [run.seen for run in runs] == [run.seen for run in stock] * (RANKS // SHARDS)


@pytest.mark.parametrize(
    ("name", "workers"),
    [
        ("litdata", 0),
        ("webdataset", 2),
        ("datasets", 2),
        pytest.param("litdata", 2, marks=pytest.mark.extra),
        pytest.param("webdataset", 0, marks=pytest.mark.extra),
        pytest.param("datasets", 0, marks=pytest.mark.extra),
    ],
)
def test_a_stream_is_split_by_shard(request, name, workers):
    train = partial(script, partial(request.getfixturevalue(f"{name}_loader"), num_workers=workers))
    stock = ranks.run(lambda rank: train("ddp"), SHARDS)
    runs = ranks.run(lambda rank: (train("draco_ddp"), train("draco_ddp", Adversary(ranks=[LIAR]))), RANKS)
    clean, lied_to = zip(*runs, strict=True)
    check_same_samples(clean, stock)
    check_like_ddp(clean, stock)
    check_same_bits(lied_to, clean, named={LIAR})


@pytest.mark.extra
def test_a_spawned_worker_finds_its_shard_in_the_environment(webdataset_loader):
    forked = partial(script, partial(webdataset_loader, num_workers=1), max_epochs=1)
    spawned = partial(script, partial(webdataset_loader, num_workers=1, multiprocessing_context="spawn"), max_epochs=1)
    # DDP's own workers are forked: Lightning sets no `RANK`, so spawned ones would each read all the data.
    stock = ranks.run(lambda rank: forked("ddp"), SHARDS)
    runs = ranks.run(lambda rank: (forked("draco_ddp"), spawned("draco_ddp", Adversary(ranks=[LIAR]))), RANKS)
    clean, lied_to = zip(*runs, strict=True)
    check_same_samples(lied_to, stock)
    check_like_ddp(clean, stock)
    check_same_bits(lied_to, clean, named={LIAR})


def test_litdata_resumes_in_the_middle_of_an_epoch_as_under_ddp(litdata_loader, tmp_path):
    train = partial(script, litdata_loader)

    def stop_and_resume(strategy, folder, *callbacks):
        saver = pl.callbacks.ModelCheckpoint(tmp_path / folder, "stopped", every_n_train_steps=3)
        train(strategy, saver, *callbacks, enable_checkpointing=True, max_steps=3)
        return train(strategy, *callbacks, ckpt_path=tmp_path / folder / "stopped.ckpt")

    def defended(rank):
        return stop_and_resume("draco_ddp", "clean"), stop_and_resume("draco_ddp", "lied to", Adversary(ranks=[LIAR]))

    stock = ranks.run(lambda rank: stop_and_resume("ddp", "stock"), SHARDS)
    clean, lied_to = zip(*ranks.run(defended, RANKS), strict=True)
    assert len(stock[0].seen[0]) == SIZE // SHARDS - 3 * BATCH
    assert [run.seen for run in clean] == [run.seen for run in stock] * (RANKS // SHARDS)
    check_like_ddp(clean, stock)
    check_same_bits(lied_to, clean, named={LIAR})
