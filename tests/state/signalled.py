"""A job that starts its own ranks, one of which gets a signal. Arguments: start method, rank, signal, folder."""

import os
import signal
import sys
from datetime import timedelta
from pathlib import Path

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint, OnExceptionCheckpoint

from lightning_draco import DracoStrategy
from tests.state.support import After, Scheduled
from tests.training import loader, make_trainer


class Send:
    """An action for `After` that can be pickled."""

    def __init__(self, name):
        self.name = name

    def __call__(self, trainer):
        os.kill(os.getpid(), signal.Signals[self.name])


class Progress(pl.Callback):
    """Keeps each rank's step in a file."""

    def __init__(self, folder):
        self.folder = folder

    def on_train_batch_end(self, trainer, *_):
        (self.folder / f"step-{trainer.global_rank}").write_text(str(trainer.global_step))


def main(start_method, rank, name, folder):
    os.environ.update(TEST_NODES="1", TEST_WORLD_SIZE="3")
    folder = Path(folder)
    rescue = ModelCheckpoint(folder, "rescued", save_on_exception=True, every_n_epochs=99)
    make_trainer(
        DracoStrategy(seed=1, start_method=start_method, timeout=timedelta(minutes=3)),
        callbacks=[After(4, int(rank), Send(name)), Progress(folder), rescue, OnExceptionCheckpoint(folder)],
        enable_checkpointing=True,
        max_epochs=3,
        limit_train_batches=3,
    ).fit(Scheduled(), loader(augment=True))
    (folder / "went-on").touch()


if __name__ == "__main__":
    main(*sys.argv[1:])
