"""What a script that was written for DDP does with its strategy and its Trainer."""

import copy
import os
import pickle
from importlib import import_module

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.strategies import DDPStrategy

from lightning_draco import DracoStrategy, FaultMonitor, PhaseTimer
from tests import ranks
from tests.training import Classifier, distance, loader, make_trainer, same_bits, state_of

NAMESPACES = pytest.mark.parametrize("namespace", ["pytorch_lightning", "lightning.pytorch"])


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"find_unused_parameter": True}, TypeError, "Did you mean 'find_unused_parameters'"),
        ({"max_adversary": 1}, TypeError, "Did you mean 'max_adversaries'"),
        ({"broadcast_buffers": "no"}, TypeError, "must be `True` or `False`"),
        ({"bucket_cap_mb": "25"}, ValueError, "must be a number of MiB"),
        ({"ddp_comm_hook": print, "model_averaging_period": 4}, ValueError, "`ddp_comm_hook`.*\n.*averaging_period"),
        ({"code": "cyclic", "broadcast_buffers": False}, ValueError, "can't keep their own"),
    ],
)
def test_a_keyword_that_cannot_be_honoured_is_refused(options, kind, message):
    with pytest.raises(kind, match=message):
        DracoStrategy(**options)


@pytest.mark.parametrize("cap", [np.int32(4096), np.float16(25), 0.5])
def test_the_ranks_compare_the_cap_as_it_was_given(cap):
    options = DracoStrategy(bucket_cap_mb=cap)._settings.describe()
    assert {name: value for name, value in options.items() if "bucket" in name} == {"bucket_cap_mb": cap}


@NAMESPACES
@pytest.mark.parametrize("left_out", ["accelerator", "parallel_devices"])
def test_the_strategy_may_bring_its_own_parts(namespace, left_out):
    lightning = import_module(namespace)
    parts = {
        "accelerator": lightning.accelerators.CPUAccelerator(),
        "parallel_devices": [torch.device("cpu")] * 3,
        "checkpoint_io": lightning.plugins.TorchCheckpointIO(),
        "precision_plugin": lightning.plugins.DoublePrecision(),
    }
    del parts[left_out]  # Lightning refuses the two together
    strategy = DracoStrategy(**parts, ddp_comm_hook=None, timeout=None)
    trainer = lightning.Trainer(strategy=strategy, devices=3, logger=False)
    assert {name: getattr(strategy, name) for name in parts} == parts
    assert (trainer.num_devices, trainer.precision) == (3, "64-true")


@NAMESPACES
def test_a_notebook_is_pointed_to_a_defended_strategy(namespace, monkeypatch):
    monkeypatch.setattr(f"{namespace}.trainer.connectors.accelerator_connector._IS_INTERACTIVE", True)
    lightning, options = import_module(namespace), {"accelerator": "cpu", "devices": 3, "logger": False}
    with pytest.raises(Exception, match='"draco_notebook".*start_method="fork"') as caught:
        lightning.Trainer(strategy="draco", **options)
    assert "ddp" not in str(caught.value)
    assert isinstance(lightning.Trainer(strategy="draco_notebook", **options).strategy, DracoStrategy)


@pytest.mark.parametrize(("tasks", "devices", "nodes"), [(1, 6, 1), (3, 3, 2)])
def test_too_few_slurm_tasks_are_named_as_the_cause(tasks, devices, nodes, monkeypatch):
    job = {"NTASKS": tasks, "NTASKS_PER_NODE": tasks, "JOB_NAME": "job", "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    with pytest.raises(ValueError, match=f"SLURM started {tasks} task.*--nodes={nodes} --ntasks-per-node={devices}"):
        pl.Trainer(strategy="draco", accelerator="cpu", devices=devices, num_nodes=nodes, logger=False)


class Habitual(Classifier):
    """Accumulates under ``no_sync``, and has buffers that follow from its shard."""

    def __init__(self):
        super().__init__(noisy=True)
        self.net[2].p = 0.0
        self.automatic_optimization = False
        self.register_buffer("shard", torch.zeros(()))

    def setup(self, stage):
        self.shard.fill_(self.trainer.strategy.distributed_sampler_kwargs["rank"])

    def training_step(self, batch, batch_idx):
        assert self.trainer.model.module is self.trainer.strategy.model.module is self
        self.optimizers().zero_grad()
        with self.trainer.model.no_sync():
            self.manual_backward(self.loss(batch))
        self.unsynced = self.net[0].weight.grad.clone()
        self.manual_backward(self.loss(batch))
        self.optimizers().step()


class Glitch(pl.Callback):
    """Rank 0 at one step and rank 5 at the next get a wrong buffer, which no gradient shows."""

    def on_train_batch_end(self, trainer, module, *_):
        if (trainer.global_rank, trainer.global_step) in ((0, 1), (5, 2)):
            module.net[1].running_mean += 1


def fit_habitually(strategy, *callbacks):
    model, trainer = Habitual(), make_trainer(strategy, max_epochs=1, callbacks=list(callbacks))
    trainer.fit(model, loader(24, shuffle=False))
    trainer.save_checkpoint("last.ckpt")
    return state_of(model) | {"unsynced": model.unsynced}, torch.load("last.ckpt")["state_dict"]


def test_no_sync_and_shards_own_buffers_are_as_under_ddp():
    keywords = {"broadcast_buffers": False, "find_unused_parameters": True, "gradient_as_bucket_view": True}

    def job(rank):
        results = []
        for topology in ("peer", "server"):
            monitor = FaultMonitor()
            results.append((*fit_habitually(DracoStrategy(topology=topology, **keywords), Glitch(), monitor), monitor))
        return results

    expected = ranks.run(lambda _: fit_habitually(DDPStrategy(**keywords)), 2)
    assert distance(expected[0][0], expected[1][0]) > 0.01
    for results in zip(*ranks.run(job, 6), strict=True):
        assert results[0][2].counts == {0: 1, 5: 1}
        for state, saved, _ in results:
            shard = int(state["shard"])
            assert distance(state, expected[shard][0]) < 1e-5
            assert distance(saved, expected[0][1]) < 1e-5
        states = [state for state, *_ in results]
        assert [sum(same_bits(state, other) for other in states) for state in states] == [3] * 6


class Nesting(Classifier):
    """Has a ``module`` of its own, and takes ``trainer.model`` for itself."""

    def __init__(self):
        super().__init__()
        self.module = torch.nn.Identity()

    def forward(self, batch):
        return self.net(batch[0])

    def on_train_start(self):
        model, batch = self.trainer.model, [torch.ones(1, 8)]
        assert isinstance(model, Nesting)
        assert model.module is self.module
        model.note = "kept"
        assert self.note == "kept"
        for each in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            assert same_bits(each.state_dict(), self.state_dict())
            assert torch.equal(each(batch), self(batch))

    def validation_step(self, batch, batch_idx):
        self.log("loss", self.loss(batch), sync_dist=True)

    test_step = validation_step


def run_and_copy(tasks, devices, **strategy):
    model, callbacks = Nesting(), [FaultMonitor(), PhaseTimer(), ModelCheckpoint(".")]
    options = {"callbacks": callbacks, "enable_checkpointing": True, "max_epochs": 1, "devices": devices}
    trainer = make_trainer(DracoStrategy(**strategy), **options)
    for task in tasks:
        getattr(trainer, task)(model, *[loader(8, shuffle=False)] * (2 if task == "fit" else 1))
        assert trainer.model is model
        for twin in (copy.deepcopy((trainer, model)), pickle.loads(pickle.dumps((trainer, model)))):
            assert twin[0].lightning_module is twin[1] is not model
            assert same_bits(state_of(twin[1]), state_of(model))
            assert (twin[0].global_step, twin[0].strategy.num_shards) == (trainer.global_step, 1)


def test_a_finished_trainer_copies_and_pickles():
    ranks.run(lambda _: run_and_copy(["fit", "validate", "test", "predict"], 3), 3)


@pytest.mark.parametrize("start_method", ["fork", pytest.param("spawn", marks=pytest.mark.extra)])
def test_a_trainer_that_has_launched_its_ranks_copies_and_pickles(start_method):
    def job(_):
        del os.environ["LOCAL_RANK"]
        run_and_copy(["fit"], 3, start_method=start_method)

    ranks.run(job, 1)
