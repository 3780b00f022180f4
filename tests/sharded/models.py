"""Modules written for `ModelParallelStrategy` and for DDP with ZeRO, and how to train them. This runs inside a rank."""

from dataclasses import dataclass

import pytorch_lightning as pl
import torch
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor
from torch.utils.data import DataLoader

from lightning_draco import DracoStrategy, FaultMonitor
from tests.training import Points, make_trainer

STEPS = 4  # of an epoch


def layers(noisy):
    """No number of shards divides every size, and three leave one of them with nothing of the last but one."""
    middle = [nn.BatchNorm1d(7), nn.Dropout(0.3)] if noisy else []
    blocks = [[nn.Linear(8, 16), nn.Tanh()], [nn.Linear(16, 7), *middle, nn.Tanh()], [nn.Linear(7, 2), nn.Tanh()]]
    return nn.Sequential(*(nn.Sequential(*block) for block in blocks), nn.Linear(2, 3))


class Plain(pl.LightningModule):
    """It shards nothing, and so is the oracle's module."""

    def __init__(self, noisy=False):
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.net = layers(noisy)

    def loss(self, batch):
        return nn.functional.cross_entropy(self.net(batch[0]).float(), batch[1])

    def training_step(self, batch, batch_idx):
        loss = self.loss(batch)
        self.log("train_loss", loss, on_step=True, on_epoch=True, sync_dist=True)
        return loss

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch), sync_dist=True)

    def configure_optimizers(self):
        optimizer = self.optimizer(self.parameters(), lr=0.02)
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)]

    optimizer = torch.optim.AdamW


class Sliced(Plain):
    def __init__(self, noisy=False, dtype=None, recomputes=False, has_root=True):
        super().__init__(noisy)
        self.policy = MixedPrecisionPolicy(dtype, torch.float32 if dtype else None)
        self.recomputes, self.has_root = recomputes, has_root

    def configure_model(self):
        if isinstance(self.net[0], FSDPModule):
            return
        options = {"mesh": self.device_mesh["data_parallel"], "mp_policy": self.policy}
        for index in range(3):
            block = checkpoint_wrapper(self.net[index]) if self.recomputes else self.net[index]
            self.net[index] = fully_shard(block, **options)
        if self.has_root:
            fully_shard(self.net, **options)


class Zero(Plain):
    def optimizer(self, parameters, lr):
        return ZeroRedundancyOptimizer(parameters, torch.optim.AdamW, lr=lr)


def whole(state):
    """A state dict with no slices. All ranks call this together."""
    return {
        name: (each.full_tensor() if isinstance(each, DTensor) else each).cpu().clone() for name, each in state.items()
    }


@dataclass
class Trained:
    state: dict
    metrics: dict
    events: list

    @property
    def named(self):
        return {event["rank"] for event in self.events if event["kind"] != "lane"}

    @property
    def lanes(self):
        return {event["lane"] for event in self.events if event["kind"] == "lane"}


class Listener(pl.Callback):
    def __init__(self, events):
        self.note = events.append

    def setup(self, trainer, pl_module, stage):
        if isinstance(trainer.strategy, DracoStrategy):
            trainer.strategy._runtime.reporter.listeners.append(self.note)


def fit(model, *callbacks, strategy=None, ckpt_path=None, trainer=None, **options):
    """Two epochs, under DRACO's view of a DDP job unless another ``strategy`` is given."""
    monitors, events = [FaultMonitor()] * (strategy is None), []
    strategy = strategy or DracoStrategy(**({"seed": 1, "view": "ddp"} | options))
    fitter = make_trainer(strategy, callbacks=[*callbacks, Listener(events), *monitors], **(trainer or {}))
    model = model if isinstance(model, nn.Module) else model(fitter)
    size = 4 * STEPS * fitter.world_size
    fitter.fit(model, DataLoader(Points(size), 4, shuffle=True), DataLoader(Points(12), 4), ckpt_path=ckpt_path)
    metrics = {name: value.item() for name, value in fitter.callback_metrics.items()}
    return Trained(whole(model.state_dict()), metrics, events)
