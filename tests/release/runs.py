"""The model, data and Trainer of the stored runs. The files in `v1` depend on every number here."""

import logging
import random
from contextlib import contextmanager
from datetime import timedelta
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, Dataset

from lightning_draco import Adversary, DracoStrategy, FaultMonitor

V1 = Path(__file__).parent / "v1"
RANKS, NODES = 6, 3
SEED = 7
EPOCHS, STEPS_AN_EPOCH = 3, 5
BATCH_SIZE = 4
SHARDS = {"repetition": 2, "cyclic": 6}
SAVED_AT_STEP = {"mid-epoch": 8, "epoch-end": 10}
TIMEOUT = timedelta(seconds=60)

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


class Points(Dataset):
    """Three classes in six dimensions. Each fetch draws noise from torch, NumPy and ``random``."""

    def __init__(self, size):
        self.inputs = torch.rand(size, 6, generator=torch.Generator().manual_seed(size)) * 4 - 2
        self.labels = self.inputs[:, :3].argmax(dim=1)

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        noise = 0.3 * (torch.rand(6) + np.random.rand() + random.random() - 1.5)
        return self.inputs[index] + noise, self.labels[index]


class Classifier(pl.LightningModule):
    """Has dropout, BatchNorm, Adam and a scheduler, and syncs its loss."""

    def __init__(self):
        super().__init__()
        # A bias before BatchNorm has a gradient of pure rounding noise, which Adam would scale up to whole steps.
        first = nn.Linear(6, 8, bias=False)
        self.net = nn.Sequential(first, nn.BatchNorm1d(8), nn.Dropout(0.25), nn.Tanh(), nn.Linear(8, 3))
        self.steps_trained = []

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.steps_trained.append(self.global_step)
        self.log("loss", outputs["loss"], sync_dist=True, prog_bar=True)

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), lr=0.03)
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, step_size=3, gamma=0.8)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def adversaries(code):
    """Liars that cause each kind of fault that the code can report, all before the first checkpoint."""
    if code == "cyclic":
        return [Adversary(ranks=[4], start_step=1, stop_step=3)]
    return [
        Adversary(ranks=[2], start_step=0, stop_step=2),
        Adversary(ranks=[3], target="protocol", start_step=2, stop_step=4),
        Adversary(ranks=[4], target="metrics", start_step=5, stop_step=6),
        Adversary(ranks=[5], target="state", start_step=6, stop_step=7),
    ]


def fit(code, folder, *callbacks, seed=None, ckpt_path=None):
    """Train in a rank, with the events and checkpoints going to the relative path ``folder``.

    Returns the model and the monitor.
    """
    pl.seed_everything(3, verbose=False)
    model, monitor = Classifier(), FaultMonitor(f"{folder}/draco-faults.jsonl")
    savers = [
        ModelCheckpoint(filename="mid-epoch", every_n_train_steps=SAVED_AT_STEP["mid-epoch"]),
        ModelCheckpoint(filename="epoch-end", every_n_epochs=SAVED_AT_STEP["epoch-end"] // STEPS_AN_EPOCH),
    ]
    for saver in savers:
        saver.dirpath = folder  # the constructor would make it absolute, and checkpoints hold it
    trainer = pl.Trainer(
        strategy=DracoStrategy(code=code, seed=seed, timeout=TIMEOUT),
        devices=RANKS // NODES,
        num_nodes=NODES,
        max_epochs=EPOCHS,
        callbacks=[*callbacks, monitor, *savers],
        **(QUIET | {"enable_checkpointing": True}),
    )
    data = Points(SHARDS[code] * BATCH_SIZE * STEPS_AN_EPOCH)
    trainer.fit(model, DataLoader(data, batch_size=BATCH_SIZE, shuffle=True), ckpt_path=ckpt_path)
    return model, monitor


def fit_unbroken(code):
    """The attacked run that wrote the folder ``code``."""
    return fit(code, code, *adversaries(code), seed=SEED)


@contextmanager
def log_records():
    """Turn on the package's logger as the docs say, and collect its records in a list."""
    logger, handler = logging.getLogger("lightning_draco"), BufferingHandler(capacity=10**6)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    records = handler.buffer
    try:
        yield records
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)
