"""A sharded model gets its first weights, whether it was built on the meta device, unseeded, or part of each."""

import subprocess
import sys

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torchmetrics import MaxMetric

from lightning_draco.compat.dtensors import local
from tests import ranks
from tests.sharded.models import Plain, Sliced, fit
from tests.training import same_bits


class Unseeded(Sliced):
    def __init__(self):
        super().__init__()
        torch.seed()
        self.net[0][0] = nn.Linear(8, 16)


class Sizes(pl.Callback):
    def on_before_optimizer_step(self, trainer, pl_module, optimizer):
        for parameter in pl_module.parameters():
            held = [parameter, parameter.grad, *(each for each in optimizer.state[parameter].values() if each.dim())]
            assert all(len(local(each)) <= -(-len(parameter) // 2) for each in held)


@pytest.mark.slow
def test_a_model_is_built_on_the_meta_device_or_unseeded_and_each_rank_holds_its_slice():
    def on_meta(trainer):
        with trainer.init_module(empty_init=True):
            model = Sliced(noisy=True)
        assert all(each.is_meta for each in model.parameters())
        return model

    def run(rank):
        return [fit(model, Sizes(), trainer={"max_steps": 2}) for model in (on_meta, Unseeded())]

    results = ranks.run(run, 6)
    for result, first in (pair for each in results for pair in zip(each, results[0], strict=True)):
        assert result.events == []
        assert same_bits(result.state, first.state)
    weight = results[0][0].state["net.0.0.weight"]
    assert 0.1 < weight.std() < 0.3
    assert (weight[:8] - weight[8:]).abs().mean() > 0.1, "The shards drew the same numbers."


@pytest.mark.slow
def test_real_layers_and_metrics_beside_empty_layers_keep_their_values():
    class Measuring(Sliced):
        def validation_step(self, batch, batch_idx):
            self.highest.update(-3.0)
            self.log("highest", self.highest)

    def mixed(trainer):
        with trainer.init_module(empty_init=True):
            model = Measuring()
            model.prior, model.scales = torch.ones(3), nn.ParameterList([torch.ones(1)])
            model.tied = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
            model.tied[1].weight = model.tied[0].weight
        model.scales.requires_grad_(False)
        model.net[1], model.highest = Plain().net[1].requires_grad_(False), MaxMetric()
        torch.seed()
        model.net[3] = nn.Linear(2, 3)
        return model

    for outcome in ranks.launch(lambda _: fit(mixed, trainer={"max_epochs": 1}), 6):
        trained, warned = outcome.value, "\n".join(outcome.warnings)
        assert (trained.events, trained.metrics["highest"]) == ([], -3)
        assert trained.state["net.1.0.weight"].equal(Plain().net[1][0].weight)
        assert trained.state["tied.0.weight"].equal(trained.state["tied.1.weight"])
        assert "If the model uses `module.prior`," in warned
        assert "`ParameterList` came from the meta device" in warned


# In a program of its own, since the tests define classes that shard.
EMPTY = """
import torch, lightning_draco, pytorch_lightning as pl

class Model(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(3, 1)

state = Model().state_dict()
torch.save({"state_dict": state, "pytorch-lightning_version": pl.__version__}, "a.ckpt")
trainer = pl.Trainer(strategy="draco_ddp", accelerator="cpu", devices=3, logger=False)
with trainer.init_module(empty_init=True):
    assert Model.load_from_checkpoint("a.ckpt").layer.weight.equal(state["layer.weight"])

class Sharding:
    def configure_model(self): ...

class Sharded(Sharding, Model): ...

with trainer.init_module(empty_init=True):
    assert Sharded().layer.weight.is_meta
"""


@pytest.mark.slow
def test_only_a_program_that_can_shard_builds_an_empty_model_on_the_meta_device(tmp_path):
    subprocess.run([sys.executable, "-c", EMPTY], cwd=tmp_path, check=True, timeout=100)
