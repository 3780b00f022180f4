"""A project with all that a loss could disturb, and the mishaps that strike its ranks. This runs inside a rank."""

import csv
import functools
import json
import os
import signal
import time
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch.utils.data import DataLoader
from torchmetrics.classification import MulticlassAccuracy

from lightning_draco import DracoStrategy, FaultMonitor
from lightning_draco.membership import attendant
from lightning_draco.state.files import CheckpointFile
from tests import ranks
from tests.training import Classifier, Points, make_trainer, same_bits, state_of

BATCHES, PATIENCE = 8, 60
HEARTBEAT = timedelta(seconds=2)  # only where a rank freezes
REASONS = {"kill": "died", "stop": "silent", "raise": "raised"}


class Mishap(NamedTuple):
    """It strikes once. A rank that ``returns`` is waited for, so that the test doesn't depend on its speed."""

    how: str  # kill, stop or raise
    rank: int
    place: str  # loader, step, sum, hook, validation or save
    epoch: int
    returns: bool = True
    batch: int = 3

    @property
    def marker(self):
        return Path("-".join(map(str, self)))


class Fate(pl.Callback):
    """Brings the mishaps about."""

    def __init__(self, mishaps, patience=PATIENCE):
        self.mishaps, self.patience = lambda: mishaps, lambda: patience

    def strike(self, trainer, place):
        batch = trainer.fit_loop.epoch_loop.batch_progress.current.completed
        for each in self.mishaps():
            is_due = (each.rank, each.place, each.epoch) == (
                trainer.strategy.process_rank,
                place,
                trainer.current_epoch,
            )
            if is_due and (place in ("validation", "save") or batch == each.batch) and not each.marker.exists():
                each.marker.write_text(str(os.getpid()))
                if not each.returns:
                    ranks.stay_away(each.rank)
                if each.how == "raise":
                    raise FloatingPointError(f"bad luck in the {place}")
                os.kill(os.getpid(), signal.SIGKILL if each.how == "kill" else signal.SIGSTOP)

    def setup(self, trainer, pl_module, stage):
        runtime = trainer.strategy._runtime

        def then(place):
            return lambda original, *args, **kwargs: self.strike(trainer, place) or original(*args, **kwargs)

        runtime.patches.wrap(
            *((runtime.lane, "sum") if runtime.layout.num_shards > 1 else (runtime.reducer, "finish")), then("sum")
        )
        runtime.patches.wrap(Points, "__getitem__", then("loader") if stage == "fit" else lambda get, *args: get(*args))
        # The writer is struck with its draft on the disk. An exception there would be the disk's.
        if not any(each.how == "raise" for each in self.mishaps()):
            runtime.patches.wrap(CheckpointFile, "publish", then("save"))

    def on_before_backward(self, trainer, pl_module, loss):
        self.strike(trainer, "step")

    def on_train_batch_end(self, trainer, *_):
        self.strike(trainer, "hook")

    def on_validation_batch_end(self, trainer, *_):
        self.strike(trainer, "validation")

    def on_save_checkpoint(self, trainer, pl_module, checkpoint):
        if not trainer.is_global_zero or any(each.how == "raise" for each in self.mishaps()):
            self.strike(trainer, "save")

    def on_train_batch_start(self, trainer, *_):
        runtime = trainer.strategy._runtime
        attendance, struck = runtime.presence.attendance, [each for each in self.mishaps() if each.marker.exists()]
        for each in {each.rank: each for each in struck}.values():  # each rank's latest
            if each.how == "stop" and each.returns and each.rank in attendance.absent:
                os.kill(int(each.marker.read_text()), signal.SIGCONT)
        for_good = {rank for each in struck if not each.returns for rank in attendance.unit_of(each.rank)}
        awaited = attendance.absent.intersection(runtime.layout.group_of(attendance.rank).members) - for_good
        # Less patience is for a rank that will stay out, and mustn't cost it its first try.
        has_tried = Path(f"{attendance.rank}.saw a try")
        deadline = time.monotonic() + (self.patience() if has_tried.exists() else PATIENCE)
        while awaited and time.monotonic() < deadline:
            awaited -= runtime.attendant.entrance.reception.applications().keys()
            if not awaited:
                has_tried.touch()
            time.sleep(0.01)


class Project(Classifier):
    """Dropout, BatchNorm, synced metrics, a list of outputs, a count, and a schedule that follows a metric."""

    def __init__(self):
        super().__init__(noisy=True)
        self.accuracy, self.train_accuracy = MulticlassAccuracy(3), MulticlassAccuracy(3)
        self.losses, self.seen = [], 0

    def training_step(self, batch, batch_idx):
        logits = self.net(batch[0])
        self.seen += 1
        loss = torch.nn.functional.cross_entropy(logits, batch[1]) * min(self.seen / 100 + 0.5, 1)
        self.losses.append(loss.detach())
        self.train_accuracy(logits, batch[1])
        self.log("train_accuracy", self.train_accuracy, on_step=False, on_epoch=True)
        self.log("train_loss", loss, on_step=True, on_epoch=True, sync_dist=True)
        return loss

    def on_train_epoch_end(self):
        self.log("worst_loss", torch.stack(self.losses).max(), sync_dist=True)
        self.losses.clear()

    def validation_step(self, batch, batch_idx):
        self.accuracy(self.net(batch[0]), batch[1])
        self.log_dict({"val_loss": self.loss(batch), "accuracy": self.accuracy}, sync_dist=True)

    def test_step(self, batch, batch_idx):
        self.log("test_loss", self.loss(batch), sync_dist=True)

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), lr=0.05)
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.8, patience=0)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "train_loss_epoch"}}


@dataclass
class Result:
    """What a rank ends with, and what it finds on the disk."""

    state: dict
    metrics: dict
    best: str
    files: dict
    counts: dict
    is_lead: bool
    events: list = field(repr=False)
    rows: list = field(repr=False)

    def story(self):
        return [(event["kind"], event["rank"], event.get("reason")) for event in self.events]

    def logged(self, name):
        return [(int(row["step"]), float(row[name])) for row in self.rows if row.get(name)]


def run_project(rank, mishaps=(), *, epochs=3, variant=dict, callbacks=(), patience=PATIENCE, **strategy):
    """Fit and test. ``variant()`` may give a ``model``, its ``data``, ``extras`` (callbacks) and Trainer options."""
    trainer = variant()
    model, monitor = trainer.pop("model", None) or Project(), FaultMonitor()
    data = trainer.pop("data", functools.partial(DataLoader, batch_size=4, shuffle=True))
    callbacks, resumed = [*trainer.pop("extras", ()), *callbacks], trainer.pop("ckpt_path", None)
    if any(each.how == "stop" for each in mishaps):
        strategy = {"heartbeat_timeout": HEARTBEAT} | strategy
    saver = ModelCheckpoint(monitor="val_loss", save_top_k=2, save_last=True)
    options = {"max_epochs": epochs, "enable_checkpointing": True, "log_every_n_steps": 1, "num_sanity_val_steps": 1}
    fitter = make_trainer(
        DracoStrategy(**({"seed": 1, "audit_every_n_steps": 5} | strategy)),
        callbacks=[Fate(mishaps, patience), *callbacks, monitor, saver],
        logger=CSVLogger(".", flush_logs_every_n_steps=1),
        **(options | trainer),
    )
    held_out = DataLoader(Points(16), batch_size=4)
    size = 4 * BATCHES * fitter.strategy.num_shards
    fitter.fit(model, data(Points(size, augment=True)), held_out, ckpt_path=resumed)
    state, metrics = state_of(model), {name: value.item() for name, value in fitter.callback_metrics.items()}
    counts, best = dict(monitor.counts), os.path.relpath(saver.best_model_path)
    metrics |= fitter.test(model, held_out, ckpt_path="best", verbose=False)[0]
    fitter.strategy.barrier()
    files = {str(path): torch.load(path)["state_dict"] for path in sorted(Path().glob("**/*.ckpt"))}
    events = Path("draco-faults.jsonl").read_text().splitlines() if Path("draco-faults.jsonl").exists() else []
    rows = [row for path in Path().glob("**/metrics.csv") for row in csv.DictReader(path.read_text().splitlines())]
    assert all(each.marker.exists() for each in mishaps), [each for each in mishaps if not each.marker.exists()]
    return Result(state, metrics, best, files, counts, fitter.is_global_zero, list(map(json.loads, events)), rows)


@functools.cache
def unbroken(world_size, nodes=1, **options):
    """The oracle."""
    return ranks.run(functools.partial(run_project, **options), world_size, nodes=nodes)[0]


def launch_project(mishaps, world_size, nodes=1, seconds=200, before=lambda rank: None, **options):
    """Each process calls ``before`` first, also one that is started again."""
    frozen = [each.rank for each in mishaps if each.how == "stop" and not each.returns]

    def function(rank):
        before(rank)
        return run_project(rank, mishaps, **options)

    return ranks.launch(function, world_size, nodes=nodes, timeout=seconds, restarts=len(mishaps), ignore=frozen)


def forgive(rank):
    """For ``before``: a rank may raise any number of times."""
    attendant.FORGIVEN_AFTER_STEPS = 0


def assert_unharmed(outcomes, reference, present=None):
    """These ranks, by default all, have the unbroken run's bits, metrics and checkpoints."""
    for rank in range(len(outcomes)) if present is None else present:
        result = outcomes[rank].value
        assert result is not None, "\n".join(f"--- {r}\n{each.trace}{each.output}" for r, each in enumerate(outcomes))
        assert same_bits(result.state, reference.state), rank
        assert (result.metrics, result.best) == (reference.metrics, reference.best), rank
        assert list(result.files) == list(reference.files), rank
        assert all(same_bits(result.files[name], reference.files[name]) for name in reference.files), rank
