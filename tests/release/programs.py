"""Parts of users' programs, for either Lightning namespace. Run as a script, it starts its own ranks."""

import json
import sys
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from lightning_draco import Adversary, DracoStrategy, FaultMonitor
from tests.release.runs import QUIET, TIMEOUT


class LineHooks:
    """A model whose gradient is the batch's mean times (1, 2, 3), and whose weights are minus the sum of those."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(3))
        self.batches = []

    def training_step(self, batch, batch_idx):
        return batch.float().mean() * self.weight @ torch.tensor([1.0, 2.0, 3.0])

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.batches.append(batch.tolist())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1.0)


class Line(LineHooks, pl.LightningModule):
    pass


def numbers(size):
    """The numbers from 1 to ``size``, one a batch. Lightning's sampler shuffles them."""
    return DataLoader(range(1, size + 1))


def main(start_method, folder):
    model, monitor = Line(), FaultMonitor()
    trainer = pl.Trainer(
        strategy=DracoStrategy(start_method=start_method, timeout=TIMEOUT),
        devices=3,
        max_epochs=1,
        callbacks=[Adversary(ranks=[1]), monitor],
        default_root_dir=folder,
        **QUIET,
    )
    trainer.fit(model, numbers(4))
    trainer.save_checkpoint(folder / "after.ckpt")
    if trainer.is_global_zero:
        (folder / "result.json").write_text(json.dumps([model.weight.tolist(), list(monitor.counts.items())]))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
