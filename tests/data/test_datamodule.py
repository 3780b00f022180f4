"""`RedundantDataModule` keeps the global batch, and is otherwise the module that it wraps."""

import lightning.pytorch as unified
import pytest
import pytorch_lightning as pl
from pytorch_lightning.utilities import CombinedLoader
from torch.utils.data import DataLoader, DistributedSampler

from lightning_draco import Adversary, RedundantDataModule
from tests.data.loaders import Noting, Shuffler, Stream
from tests.ranks import run
from tests.step.table import Case, assert_near, draco, play, succeeded
from tests.training import ClassifierHooks, Points, loader, make_trainer

LOADERS = {
    "shuffled": lambda: loader(50),
    "drop_last": lambda: loader(50, drop_last=True),
    "custom_sampler": lambda: loader(shuffle=False, sampler=Shuffler()),
    "combined": lambda: CombinedLoader({"long": loader(), "short": loader(24)}, "max_size_cycle"),
}


class Holding(pl.LightningDataModule):
    def __init__(self, loaders):
        super().__init__()
        self.loaders = loaders

    def train_dataloader(self):
        return self.loaders


def fit(loaders, strategy, *liars, size=12):
    def drive(trainer, model, _):
        trainer.fit(model, datamodule=RedundantDataModule(Holding(loaders), size))

    return play(Case(lambda: Noting(None), drive=drive), strategy, *liars)


def global_batches(shards):
    return [
        sorted(sample for batch in step for part in batch for sample in part)
        for step in zip(*(shard.notes for shard in shards), strict=True)
    ]


@pytest.fixture(scope="module")
def by_code():
    def fit_all(code):
        liars = [] if code == "none" else [Adversary()]
        loaders = {name: make() for name, make in LOADERS.items()}
        results = {name: fit(each, draco(code=code), *liars) for name, each in loaders.items()}
        return results | {"combined_again": fit(loaders["combined"], draco(code=code), *liars)}

    sizes = {"repetition": 6, "cyclic": 4, "none": 3}
    return {code: run(lambda rank, code=code: fit_all(code), size, timeout=500) for code, size in sizes.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*LOADERS, "combined_again"])
def test_one_global_batch_size_gives_one_model_under_every_code(by_code, name):
    repetition, cyclic, none = (succeeded([results[name] for results in ranks]) for ranks in by_code.values())
    assert global_batches(repetition[:2]) == global_batches(cyclic) == global_batches(none)
    assert {len(batch) for batch in global_batches(none)} == {24 if "combined" in name else 12}
    assert len(none[0].notes) == (10 if name == "shuffled" else 8)
    for first, second in ((repetition, cyclic), (repetition, none), (cyclic, none)):
        assert_near(first[0], second[0], Case(tolerance=1e-6))


@pytest.mark.slow
def test_loaders_that_cannot_be_cut_so_are_refused():
    def scenario(rank):
        own_sampler = loader(shuffle=False, sampler=DistributedSampler(Points(), 3, rank))
        wrong = [(loader(), 13), (loader(), 2), (DataLoader(Stream(0, 1)), 12), (own_sampler, 12)]
        return [fit(loaders, draco(code="cyclic"), size=size).error for loaders, size in wrong]

    for errors in run(scenario, 3):
        phrases = ["Use 12 or 15.", "Use 3.", "map-style dataset", "Remove the loader's `DistributedSampler`"]
        assert all(
            error.startswith("ValueError") and phrase in error for error, phrase in zip(errors, phrases, strict=True)
        )


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="must be a `LightningDataModule`"):
        RedundantDataModule(loader())
    with pytest.raises(ValueError, match="global_batch_size"):
        RedundantDataModule(Holding(None), 0)


class RecordingHooks:
    def __init__(self, size=16):
        super().__init__()
        self.save_hyperparameters({"size": size})
        self.calls = []

    def setup(self, stage):
        self.calls.append(f"setup {stage.value} for {self.trainer.strategy.num_shards}")

    def train_dataloader(self):
        return loader(self.hparams.size)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        self.calls.append(len(batch[1]))
        return batch

    def state_dict(self):
        return {"calls": len(self.calls)}

    def load_state_dict(self, state):
        self.calls.append(state)

    def teardown(self, stage):
        self.calls.append("teardown")


def test_hooks_and_state_are_the_wrapped_modules_in_both_namespaces():
    def calls(namespace, size):
        made = []
        for epochs, checkpoint in ((1, None), (2, "saved.ckpt")):
            made.append(RedundantDataModule(type("Data", (RecordingHooks, namespace.LightningDataModule), {})(), size))
            model = type("Model", (ClassifierHooks, namespace.LightningModule), {"validation_step": None})()
            trainer = make_trainer(draco(), namespace, max_epochs=epochs, limit_train_batches=2)
            trainer.fit(model, datamodule=made[-1], ckpt_path=checkpoint)
            trainer.save_checkpoint("saved.ckpt")
        return [data.calls for data in made]

    for results in run(
        lambda rank: [calls(namespace, size) for namespace in (pl, unified) for size in (None, 8)], 3, timeout=500
    ):
        for (first, resumed), size in zip(results, (4, 8, 4, 8), strict=True):
            assert first == ["setup fit for 1", size, size, "teardown"]
            assert resumed == ["setup fit for 1", {"calls": 4}, size, size, "teardown"]
