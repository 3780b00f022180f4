"""Carry out one run through the real strategy, in forked ranks."""

import json
import os
import time
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_draco
from benchmarks.experiments.runs import METHODS, PHASES, Run, Task
from benchmarks.launch import bare_trainer
from benchmarks.models import MODELS


class _Classifier(pl.LightningModule):
    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task = task
        self.net = MODELS[task.model][0]()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.task.optimizer == "adam":
            return torch.optim.Adam(self.parameters(), self.task.learning_rate)
        return torch.optim.SGD(self.parameters(), self.task.learning_rate, self.task.momentum)


class _Data(pl.LightningDataModule):
    def __init__(self, train_set: TensorDataset, batch_size: int) -> None:
        super().__init__()
        self.train_set = train_set
        self.batch_size = batch_size

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.train_set, self.batch_size, shuffle=True, drop_last=True)


class _Recorder(pl.Callback):
    """Keeps rank 0's clock, phases and test accuracy for each step, with the tests' own time left out."""

    def __init__(self, task: Task, test_set: TensorDataset, monitor: Any, path: Path) -> None:
        self.task = task
        self.inputs, self.labels = (tensor[: task.test_samples] for tensor in test_set.tensors)
        self.monitor = monitor
        self.path = path
        self.steps: list[dict[str, float | None]] = []
        self.seconds = self.resumed_at = 0.0

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._resume()

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, *_: Any) -> None:
        step = trainer.global_step
        testing = self.task.test_every > 0 and (step % self.task.test_every == 0 or step == self.task.steps)
        if testing:
            torch.distributed.barrier()  # The other ranks' work on this step must not hide behind the test.
        if trainer.is_global_zero:
            self.seconds += time.perf_counter() - self.resumed_at
            phases = {phase: float(trainer.callback_metrics[f"draco/time/{phase}"]) for phase in PHASES}
            accuracy = self._accuracy(pl_module.net) if testing else None
            self.steps.append({"step": step, "seconds": self.seconds, "accuracy": accuracy, **phases})
            self.resumed_at = time.perf_counter()
        if testing:
            self._resume()

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.is_global_zero:
            # The file marks the run as finished, so it must appear whole or not at all.
            partial = self.path.with_suffix(".partial")
            partial.write_text(json.dumps({"steps": self.steps, "lies_caught": sum(self.monitor.counts.values())}))
            partial.replace(self.path)

    def _resume(self) -> None:
        """Start the clock, and let the other ranks go on only now, or they would compute while it stands still."""
        self.resumed_at = time.perf_counter()
        torch.distributed.barrier()

    @torch.no_grad()
    def _accuracy(self, net: nn.Module) -> float:
        net.eval()
        predictions = torch.cat([net(inputs).argmax(1) for inputs in self.inputs.split(250)])
        net.train()
        return (predictions == self.labels).double().mean().item()


def train(run: Run, data: tuple[TensorDataset, TensorDataset], path: Path, nodes: int) -> None:
    """Run this node's ranks. Rank 0 writes the result to ``path``."""
    pl.seed_everything(0)
    task = run.task
    options = {"max_adversaries": run.tolerated or run.liars, **METHODS[run.method].options}
    monitor = lightning_draco.FaultMonitor(events_path=os.devnull)
    adversaries = [lightning_draco.Adversary(run.attack, count=run.liars)] if run.attack else []
    trainer = bare_trainer(
        strategy=lightning_draco.DracoStrategy(**options, fault_domain="rank", start_method="fork"),
        devices=task.ranks // nodes,
        num_nodes=nodes,
        max_steps=task.steps,
        callbacks=[*adversaries, monitor, lightning_draco.PhaseTimer(), _Recorder(task, data[1], monitor, path)],
    )
    datamodule = _Data(data[0], task.global_batch_size)
    trainer.fit(
        _Classifier(task),
        datamodule=lightning_draco.RedundantDataModule(datamodule, global_batch_size=task.global_batch_size),
    )
