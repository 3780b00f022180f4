"""The Trainer's loaders pass for the script's own."""

import copy
import multiprocessing
import pickle

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import CombinedLoader
from torch.utils.data import DataLoader

from lightning_draco import DracoStrategy
from tests.data.loaders import Bookmarked, Stream
from tests.ranks import run
from tests.training import Classifier, Points, make_trainer


class Tagged(DataLoader):
    def __init__(self, dataset, tag, **options):
        super().__init__(dataset, **options)
        self.tag = tag


class Streaming(DataLoader):
    """Like litdata's loader, it iterates in its own way and keeps its own place."""

    served = 0

    def __iter__(self):
        for batch in super().__iter__():
            self.served += 1
            yield batch

    def state_dict(self):
        return {"served": self.served}

    def load_state_dict(self, state):
        self.served = state["served"]


class Model(Classifier):
    def training_step(self, batch, batch_idx):
        return sum(self.loss(part) for part in batch.values())

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        pass

    def predict_step(self, batch, batch_idx, dataloader_idx=0):
        return batch[0]


KINDS = {"plain": DataLoader, "subclass": Tagged, "stream": Streaming, "other": Bookmarked}


def use_the_loaders(rank):
    training = {
        "plain": DataLoader(Points(8), batch_size=4, num_workers=int(rank == 0), persistent_workers=rank == 0),
        "subclass": Tagged(Points(8), "mine", batch_size=4),
        "stream": Streaming(Stream(0, 1, size=8), batch_size=4),
        "other": Bookmarked(),
    }
    reused = CombinedLoader([Tagged(Points(8), "mine", batch_size=4)], "sequential")
    trainer, model = make_trainer(DracoStrategy(), max_epochs=1), Model()
    trainer.fit(model, CombinedLoader(training, "min_size"), reused)
    held = trainer.train_dataloader
    copies = [copy.deepcopy(held), pickle.loads(pickle.dumps(held)), {name: copy.copy(held[name]) for name in held}]
    trainer.save_checkpoint("last.ckpt")
    found = {
        "instances": [name for name, each in held.items() if isinstance(each, KINDS[name])],
        "loaders": [name for name, each in held.items() if isinstance(each, DataLoader)],
        "validation": isinstance(trainer.val_dataloaders[0], Tagged) and vars(trainer.val_dataloaders[0])["tag"],
        "copies": [{name: type(each) for name, each in each_copy.items()} for each_copy in copies],
        "copied batches": len(list(copies[1]["subclass"])),
        "workers": multiprocessing.active_children(),
        "states": torch.load("last.ckpt")["loops"]["fit_loop"]["state_dict"]["combined_loader"],
    }
    # To predict, Lightning builds each `DataLoader` anew.
    alone = pl.Trainer(accelerator="cpu", devices=1, logger=False, enable_progress_bar=False)
    found["predicted"] = [torch.cat(trainer.predict(model, reused)), torch.cat(alone.predict(model, held["subclass"]))]
    found["rebuilt"] = type(alone.predict_dataloaders), alone.predict_dataloaders.tag
    trainer.validate(model, range(4), verbose=False)
    return found | {"is a range": isinstance(trainer.val_dataloaders, range)}


@pytest.fixture(scope="module")
def found():
    return run(use_the_loaders, 3)[0]


def test_a_loader_is_an_instance_of_its_class(found):
    assert found["instances"] == list(KINDS)
    assert found["loaders"] == ["plain", "subclass", "stream"]
    assert found["validation"] == "mine"


def test_a_stand_in_does_not_pass_for_what_can_be_indexed(found):
    assert not found["is a range"]


def test_copies_and_pickles_are_plain_loaders(found):
    assert found["copies"] == [KINDS] * 3
    assert found["copied batches"] == 2


def test_lightning_stops_the_workers_and_saves_the_places(found):
    assert found["workers"] == []
    assert found["states"] == [{"served": 2}, {"place": 2}]


def test_a_later_run_of_any_strategy_takes_the_loaders(found):
    under_draco, alone = found["predicted"]
    assert torch.equal(under_draco, Points(8).inputs)
    assert sorted(alone.tolist()) == sorted(under_draco.tolist())
    assert found["rebuilt"] == (Tagged, "mine")
