"""Metrics and predictions count each shard once, so they are DDP's on `num_shards` ranks."""

import lightning.pytorch as unified
import pytest
import pytorch_lightning as pl
from torch.utils.data import DataLoader, DistributedSampler
from torchmetrics import CatMetric
from torchmetrics.classification import MulticlassAccuracy

from lightning_draco import Adversary
from tests.data.loaders import Stream
from tests.ranks import run
from tests.step.table import draco
from tests.training import ClassifierHooks, Points, loader, make_trainer


class EvaluatingHooks(ClassifierHooks):
    def __init__(self):
        super().__init__()
        self.accuracy, self.labels = MulticlassAccuracy(3), CatMetric()

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.log("loss", self.loss(batch), sync_dist=True)
        self.log("samples", float(len(batch[1])), reduce_fx="sum", sync_dist=True)
        self.log("worst", self.loss(batch), reduce_fx="max", sync_dist=True)
        self.accuracy.update(self.net(batch[0]), batch[1])
        self.labels.update(batch[1])

    def on_validation_epoch_end(self):
        self.log("accuracy", self.accuracy.compute())
        self.gathered = self.labels.compute().tolist(), self.all_gather(self.labels.value[0]).tolist()
        self.accuracy.reset(), self.labels.reset()

    test_step, on_test_epoch_end = validation_step, on_validation_epoch_end

    def predict_step(self, batch, batch_idx, dataloader_idx=0):
        return self.net(batch[0]).tolist()


class WriterHooks:
    def write_on_batch_end(self, trainer, module, prediction, batch_indices, *_):
        self.written.append((prediction, batch_indices))

    def write_on_epoch_end(self, trainer, module, predictions, batch_indices):
        self.written.append((predictions, batch_indices))


def evaluate(rank, strategy, liars=list, namespace=pl):
    """What each of the Trainer's tasks gives, each on a new model."""
    results = {}
    for task in ("fit", "validate", "test", "predict"):
        model = type("Model", (EvaluatingHooks, namespace.LightningModule), {})()
        writer = type("Writer", (WriterHooks, namespace.callbacks.BasePredictionWriter), {})("batch_and_epoch")
        writer.written = []
        trainer = make_trainer(strategy(), namespace, callbacks=[writer, *liars()], num_sanity_val_steps=1)
        shards = getattr(trainer.strategy, "num_shards", trainer.world_size)
        own_sampler = loader(16, shuffle=False, sampler=DistributedSampler(Points(16), trainer.world_size, rank, False))
        uneven = DataLoader(Stream(rank % shards, shards, size=8 * shards + 1), batch_size=4)
        data = [loader(21, shuffle=False), own_sampler, uneven]
        if task == "predict":
            results[task], results["written"] = trainer.predict(model, data), writer.written
        else:
            trainer.fit(model, loader(16), data) if task == "fit" else getattr(trainer, task)(
                model, data, verbose=False
            )
            results[task] = {name: value.item() for name, value in trainer.callback_metrics.items()}, model.gathered
    return results


def lying():
    return [Adversary(ranks=[0], target="metrics"), Adversary(ranks=[0])]


@pytest.fixture(scope="module")
def ddp():
    return run(lambda rank: evaluate(rank, lambda: "ddp"), 2, timeout=500)


@pytest.mark.parametrize(
    ("world_size", "namespace"),
    [(6, unified), pytest.param(7, pl, marks=pytest.mark.slow)],
    ids=["six_ranks", "with_a_spare"],
)
def test_metrics_and_predictions_are_those_of_ddp(ddp, world_size, namespace):
    for rank, results in enumerate(run(lambda rank: evaluate(rank, draco, lying, namespace), world_size, timeout=500)):
        assert results == ddp[rank % 2] | ({} if rank < 2 else {"written": []})
    assert ddp[0]["validate"][0]["samples/dataloader_idx_1"] == 16
    assert ddp[0]["written"]


def test_under_the_cyclic_code_they_are_those_of_ddp_on_all_ranks():
    def scenario(rank):
        return evaluate(rank, lambda: draco(code="cyclic"), lambda: [Adversary()]), evaluate(rank, lambda: "ddp")

    for results, reference in run(scenario, 3, timeout=500):
        for task in ("fit", "validate", "test"):
            assert results[task][0] == pytest.approx(reference[task][0], rel=1e-5)
            assert results[task][1] == reference[task][1]
        assert (results["predict"], results["written"]) == (reference["predict"], reference["written"])
