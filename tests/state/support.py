"""What the tests of state share."""

import json
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from lightning_draco import DracoStrategy, FaultMonitor
from tests.training import Classifier, loader, make_trainer, state_of


class Scheduled(Classifier):
    """Has every kind of state: weights, buffers, an optimizer's moments and a scheduler's count."""

    def __init__(self):
        super().__init__(noisy=True)

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), lr=0.05)
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, step_size=3, gamma=0.5)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


class After(pl.Callback):
    """Calls ``action(trainer)`` on one rank, once the optimizer has taken ``step`` steps."""

    def __init__(self, step, rank, action):
        self.step, self.rank, self.action = step, rank, action

    def on_train_batch_end(self, trainer, *_):
        if (trainer.global_step, trainer.global_rank) == (self.step, self.rank):
            self.action(trainer)


def flip(tensor):
    """Flip the highest bit of the first value's mantissa."""
    tensor.detach().view(-1).view(torch.int32)[0] ^= 1 << 22


def flip_weight(trainer):
    flip(trainer.lightning_module.net[-1].weight)


def flip_moment(trainer):
    flip(trainer.optimizers[0].state[trainer.lightning_module.net[-1].weight]["exp_avg"])


def flip_buffer(trainer):
    flip(trainer.lightning_module.net[1].running_var)


def every_epoch(folder):
    return ModelCheckpoint(folder, "{step}", save_top_k=-1, save_last=True, auto_insert_metric_name=False)


def fit(*callbacks, epochs=2, model=None, resume=None, events=None, trainer=None, **strategy):
    """Fit for three steps an epoch, and return the state and the monitor's counts."""
    model, monitor = model or Scheduled(), FaultMonitor(events)
    make_trainer(
        DracoStrategy(**({"seed": 1} | strategy)),
        callbacks=[*callbacks, monitor],
        enable_checkpointing=any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
        **({"max_epochs": epochs, "limit_train_batches": 3} | (trainer or {})),
    ).fit(model, loader(augment=True), ckpt_path=resume)
    return state_of(model), monitor.counts


def read_events(path):
    """The rank and the kind of each event, in order."""
    return [(event["rank"], event["kind"]) for event in map(json.loads, Path(path).read_text().splitlines())]
