"""A user's script, run as a program: python -m tests.strategy.script NAMESPACE START_METHOD VIEW FOLDER."""

import importlib
import os
import sys

import torch

from lightning_draco import Adversary, DracoStrategy, FaultMonitor, PhaseTimer
from tests.training import ClassifierHooks, loader

NAMESPACE, START_METHOD, VIEW, FOLDER = sys.argv[1:5]
NAMES = {"processes": "draco", "ddp": "draco_ddp"}
lightning = importlib.import_module(NAMESPACE)


class Model(ClassifierHooks, lightning.LightningModule):
    def on_train_start(self):
        if VIEW == "ddp":
            count = torch.ones(1)
            torch.distributed.all_reduce(count)
            assert (self.global_rank, self.trainer.world_size, os.environ["WORLD_SIZE"], count) == (0, 1, "1", 1)


class Subclass(DracoStrategy):
    def on_train_start(self):
        super().on_train_start()
        self.lightning_module.print("the subclass ran")


if __name__ == "__main__":
    lightning.seed_everything(1)
    model, monitor = Model(noisy=True), FaultMonitor()
    trainer = lightning.Trainer(
        strategy=NAMES[VIEW] if START_METHOD == "popen" else Subclass(start_method=START_METHOD, view=VIEW),
        accelerator="cpu",
        devices=3,
        max_steps=5,
        callbacks=[Adversary(ranks=[0]), monitor, PhaseTimer()],
        default_root_dir=FOLDER,
    )
    trainer.fit(model, loader(augment=True))
    if trainer.is_global_zero:
        torch.save({"state": model.state_dict(), "counts": monitor.counts}, f"{FOLDER}/result.pt")
