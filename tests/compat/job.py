"""A user's script under a local launcher, run in an empty folder: job START_METHOD [SIGNAL:WHOM:WHEN ...].

WHOM is a rank, which signals itself, or ``all``, whom rank 1 signals. WHEN is a step, or ``setup``.
"""

import os
import signal
import sys
from datetime import timedelta
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch.utils.data import DataLoader

from lightning_draco import DracoStrategy, FaultMonitor
from tests.training import Classifier, Points, loader, state_of


class Model(Classifier):
    def __init__(self, blows):
        super().__init__(noisy=True)
        self.blows = [blow.split(":") for blow in blows]

    def strike(self, now):
        for name, whom, when in self.blows:
            sender, target = (1, 0) if whom == "all" else (int(whom), os.getpid())
            if (sender, when) == (self.global_rank, str(now)):
                os.kill(target, signal.Signals[f"SIG{name}"])

    def setup(self, stage):
        self.strike("setup")

    def on_train_batch_start(self, batch, batch_idx):
        self.strike(self.global_step)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch), sync_dist=True)

    def test_step(self, batch, batch_idx):
        self.log("test_loss", self.loss(batch), sync_dist=True)


def main(start_method, *blows):
    """Three epochs of four steps, and a test."""
    model, monitor, saver = Model(blows), FaultMonitor(), ModelCheckpoint(monitor="val_loss")
    trainer = pl.Trainer(
        strategy=DracoStrategy(seed=1, start_method=start_method, heartbeat_timeout=timedelta(seconds=3)),
        accelerator="cpu",
        devices=3,
        max_epochs=3,
        callbacks=[monitor, saver],
        logger=CSVLogger("."),
        num_sanity_val_steps=0,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    held_out = DataLoader(Points(4), batch_size=4)
    trainer.fit(model, loader(16, augment=True), held_out)
    result = {"state": state_of(model), "val_loss": trainer.callback_metrics["val_loss"].item()}
    result |= {"best": os.path.relpath(saver.best_model_path), "losses": monitor.state_dict().get("losses", [])}
    result |= trainer.test(model, held_out, ckpt_path="best", verbose=False)[0]
    if trainer.is_global_zero:
        with Path("result.pt").open("xb") as file:
            torch.save(result, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
