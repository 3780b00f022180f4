"""A small model and Trainer for tests. Everything here runs inside a rank; see `tests.ranks`."""

import os
import random
from dataclasses import dataclass

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

from lightning_draco import DracoStrategy, FaultMonitor


class Points(Dataset):
    """Three classes in eight dimensions. With ``augment``, every fetch draws from torch, NumPy and ``random``."""

    def __init__(self, size=48, augment=False):
        generator = torch.Generator().manual_seed(size)
        self.inputs = torch.randn(size, 8, generator=generator)
        self.labels = self.inputs[:, :3].argmax(dim=1)
        self.augment = augment

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        noise = 0.1 * (torch.randn(8) + np.random.randn() + random.random()) if self.augment else 0
        return self.inputs[index] + noise, self.labels[index]


def network(noisy=False):
    """The same initial weights in every process. A ``noisy`` one has dropout and BatchNorm."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        middle = [nn.BatchNorm1d(16), nn.Dropout(0.3)] if noisy else []
        return nn.Sequential(nn.Linear(8, 16), *middle, nn.Tanh(), nn.Linear(16, 3))


class ClassifierHooks:
    """The body of a LightningModule of either namespace."""

    def __init__(self, noisy=False):
        super().__init__()
        self.net = network(noisy)

    def loss(self, batch):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def training_step(self, batch, batch_idx):
        return self.loss(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9)


class Classifier(ClassifierHooks, pl.LightningModule):
    pass


def loader(size=48, augment=False, **options):
    return DataLoader(Points(size, augment), **({"batch_size": 4, "shuffle": True} | options))


def make_trainer(strategy, namespace=pl, **options):
    """A quiet Trainer over all ranks."""
    nodes = int(os.environ["TEST_NODES"])
    defaults = {
        "accelerator": "cpu",
        "devices": int(os.environ["TEST_WORLD_SIZE"]) // nodes,
        "num_nodes": nodes,
        "max_epochs": 2,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    return namespace.Trainer(strategy=strategy, **(defaults | options))


@dataclass
class Trained:
    state: dict
    counts: dict
    lane_counts: dict
    steps: int


def train(*callbacks, model=None, data=None, trainer=None, **strategy):
    """Fit under DRACO with ``seed=1``; by default a noisy model on augmented data. ``trainer`` holds its options."""
    model, monitor = model or Classifier(noisy=True), FaultMonitor()
    fitter = make_trainer(DracoStrategy(**({"seed": 1} | strategy)), callbacks=[*callbacks, monitor], **(trainer or {}))
    fitter.fit(model, loader(augment=True) if data is None else data)
    return Trained(state_of(model), monitor.counts, monitor.lane_counts, fitter.global_step)


def train_ddp(*callbacks, model, data, trainer=None):
    """Fit under Lightning's own DDP, and return the state."""
    make_trainer("ddp", callbacks=list(callbacks), **(trainer or {})).fit(model, data)
    return state_of(model)


def state_of(model):
    return {name: value.detach().clone() for name, value in model.state_dict().items()}


def same_bits(first, second):
    """Whether two state dicts are equal bit for bit."""
    return first.keys() == second.keys() and all(_bits(first[name]) == _bits(second[name]) for name in first)


def _bits(tensor):
    return tensor.dtype, tensor.shape, tensor.flatten().contiguous().view(torch.uint8).numpy().tobytes()


def distance(state, reference):
    """The distance between two state dicts, relative to the reference's norm."""
    first, second = (torch.cat([part[name].double().flatten() for name in reference]) for part in (state, reference))
    return ((first - second).norm() / second.norm()).item()
