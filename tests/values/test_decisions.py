"""Early stopping, the plateau scheduler and the best checkpoint decide as in the clean run."""

from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

from lightning_draco import Adversary, DracoStrategy, FaultMonitor
from tests.ranks import errors, launch, run
from tests.training import Classifier, loader, make_trainer, same_bits, state_of, train

# The honest validation loss is best after the third epoch.
CURVE = [5.0, 4.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0]


class Monitored(Classifier):
    def __init__(self, liar=None, synced=True):
        super().__init__()
        self.liar, self.synced = liar, synced

    def validation_step(self, batch, batch_idx):
        loss = CURVE[self.current_epoch] + self.loss(batch) / 10
        if self.global_rank == self.liar:
            loss = loss + 100 * self.current_epoch
        self.log("loss", loss, sync_dist=self.synced)

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "loss"}}


def decide(folder, strategy, model, *callbacks):
    best = ModelCheckpoint(folder, "{epoch}-{loss:.4f}", monitor="loss")
    trainer = make_trainer(
        strategy,
        callbacks=[best, EarlyStopping("loss", patience=2), *callbacks],
        enable_checkpointing=True,
        max_epochs=len(CURVE),
        limit_train_batches=1,
    )
    trainer.fit(model, loader(), loader(12, shuffle=False))
    saved = torch.load(next(Path(folder).glob("*.ckpt")), weights_only=True)
    decisions = {"epochs": trainer.current_epoch, "lr": trainer.optimizers[0].param_groups[0]["lr"]}
    return decisions | {"best": saved["epoch"]}, state_of(model), saved["state_dict"], Path(best.best_model_path).name


def assert_alike(result, clean):
    assert result[0] == clean[0] == {"epochs": 5, "lr": 0.025, "best": 2}
    assert same_bits(result[1], clean[1])
    assert same_bits(result[2], clean[2])
    assert result[3] == clean[3]


@pytest.mark.parametrize(
    ("world_size", "options", "synced"),
    [
        pytest.param(6, {}, True, marks=pytest.mark.slow),
        (3, {}, True),
        pytest.param(3, {"topology": "server"}, True, marks=pytest.mark.slow),
        pytest.param(3, {"vote": "median"}, True, marks=pytest.mark.slow),
        pytest.param(6, {}, False, marks=pytest.mark.slow),
    ],
)
def test_a_lie_about_the_monitor_changes_no_decision_and_no_bit(world_size, options, synced):
    def scenario(rank):
        liars, monitors = (None, 0, world_size - 1), [FaultMonitor() for _ in range(4)]
        models = [Monitored(liar, synced) for liar in (*liars, None)]
        callbacks = [[], [], [], [Adversary("gaussian", target="metrics")]]
        results = [
            decide(f"run-{index}", DracoStrategy(seed=1, **options), model, monitor, *more)
            for index, (model, monitor, more) in enumerate(zip(models, monitors, callbacks, strict=True))
        ]
        return results, [list(monitor.counts) for monitor in monitors]

    results = run(scenario, world_size)
    for of_rank, _ in results:
        for result in of_rank:
            assert_alike(result, of_rank[0])
            assert same_bits(result[1], results[0][0][0][1])
    if "vote" not in options:
        assert results[0][1][:3] == [[], [0], [world_size - 1]]


def test_the_same_lie_changes_every_decision_under_ddp():
    clean, *lied_to = run(lambda rank: [decide(f"{liar}", "ddp", Monitored(liar)) for liar in (None, 0, 1)], 2)[0]
    assert clean[0] == {"epochs": 5, "lr": 0.025, "best": 2}
    for result in lied_to:
        assert (result[0]["epochs"], result[0]["best"]) == (3, 0)
        # Both halve the rate twice, but the lie does so two epochs sooner.
        assert not same_bits(result[1], clean[1])
        assert not same_bits(result[2], clean[2])


def test_the_cyclic_code_warns_that_its_metrics_are_not_voted():
    outcome = launch(lambda rank: decide("run", DracoStrategy(code="cyclic"), Monitored())[0], 3)[0]
    assert outcome.value == {"epochs": 5, "lr": 0.025, "best": 2}
    assert any("one faulty rank can steer a plateau scheduler" in warning for warning in outcome.warnings)


def test_the_best_checkpoint_has_one_name_though_the_shards_score_it_differently():
    def scenario(rank):
        best, model = ModelCheckpoint("best", "{loss}", monitor="loss"), Monitored(synced=False)
        trainer = make_trainer(DracoStrategy(0), callbacks=best, enable_checkpointing=True, max_epochs=4)
        trainer.fit(model, loader(8), loader(8))
        name = best.best_model_path
        trainer.validate(dataloaders=loader(8), ckpt_path="best", verbose=False)
        return name, state_of(model), torch.load(next(Path("best").glob("*.ckpt")))["state_dict"]

    results = run(scenario, 2)
    assert results[0][0] == results[1][0]
    assert all(same_bits(state, saved) for _, state, saved in results)


def test_should_stop_on_one_rank_is_an_error_and_not_a_shorter_run():
    class Stop(pl.Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = trainer.global_rank == 0

    first, *others = errors(lambda rank: train(Stop()), 3)
    assert "out of step" in first
    assert all("rank 0" in error for error in others)
