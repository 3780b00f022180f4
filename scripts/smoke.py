"""Check the installed versions end to end: a liar, a checkpoint and a resumed run, in both views, on six ranks.

Usage: ``python scripts/smoke.py [pytorch_lightning | lightning.pytorch]``
"""

import hashlib
import logging
import os
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

from lightning_draco import Adversary, FaultMonitor
from lightning_draco.cli.verify import main as verify

pl = import_module(sys.argv[1] if len(sys.argv) > 1 else "pytorch_lightning")
RANKS, SHARDS, LIAR = 6, 2, 1
STRATEGIES = ["draco", "draco_ddp"]


class Classifier(pl.LightningModule):
    """A model with dropout, BatchNorm and a metric. With ``raw``, its step calls ``torch.distributed`` itself."""

    def __init__(self, raw: bool) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Dropout(0.2), nn.Tanh(), nn.Linear(16, 3))
        self.accuracy = MulticlassAccuracy(3)
        self.raw = raw

    def configure_model(self) -> None:
        """A module that has this hook is offered a mesh, where torch is new enough."""

    def training_step(self, batch: list[Tensor]) -> Tensor:
        inputs, labels = batch
        if self.raw:
            assert dist.get_world_size() == self.trainer.world_size == SHARDS
            center = inputs.mean(dim=0)
            dist.all_reduce(center)
            inputs = inputs - center / self.trainer.world_size
        return nn.functional.cross_entropy(self.net(inputs), labels)

    def validation_step(self, batch: list[Tensor]) -> None:
        self.accuracy.update(self.net(batch[0]), batch[1])
        self.log("accuracy", self.accuracy)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.01)


def fit(strategy: str, *, epochs: int, lie: bool, resume: Path | None = None, save: Path | None = None) -> str:
    """Train, check who was named, and return a digest of the weights."""
    pl.seed_everything(0, verbose=False)
    inputs = torch.randn(48, 8)
    data = TensorDataset(inputs, inputs[:, :3].argmax(dim=1))
    model, monitor = Classifier(raw=strategy == "draco_ddp"), FaultMonitor()
    callbacks = [monitor, *[Adversary(ranks=[LIAR])] * lie]
    if save:
        callbacks.append(pl.callbacks.ModelCheckpoint(save.parent, save.stem))
    trainer = pl.Trainer(
        strategy=strategy,
        accelerator="cpu",
        devices=RANKS,
        callbacks=callbacks,
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=bool(save),
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, DataLoader(data, 4, shuffle=True), DataLoader(data, 4), ckpt_path=resume)
    assert set(monitor.counts) == ({LIAR} if lie else set()), f"named: {monitor.counts}"
    return hashlib.sha256(b"".join(t.numpy().tobytes() for t in model.state_dict().values())).hexdigest()


def check(strategy: str, folder: Path) -> None:
    """A run that is attacked, stopped and resumed must end with the bits of one that was left alone."""
    checkpoint = folder / strategy / "first-epoch.ckpt"
    clean = fit(strategy, epochs=2, lie=False)
    halfway = fit(strategy, epochs=1, lie=True, save=checkpoint)
    resumed = fit(strategy, epochs=2, lie=True, resume=checkpoint)
    assert resumed == clean != halfway, "the resumed run differs from the clean one"
    if os.environ["LOCAL_RANK"] == "0":
        assert verify([str(checkpoint)]) == 0
        print(f"{pl.__name__} {pl.__version__}, torch {torch.__version__}, {strategy}: OK")


def main() -> None:
    """Lightning starts this script again for the other ranks, which find the folder in the environment."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as own:
        folder = Path(os.environ.setdefault("DRACO_SMOKE_FOLDER", own))
        for strategy in STRATEGIES:
            check(strategy, folder)


if __name__ == "__main__":
    main()
