"""What can't be sharded safely is refused before the first step, with the way out."""

import functools
import re
import sys
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from pytorch_lightning import Trainer
from torch.distributed import checkpoint
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import distribute_module
from torchmetrics import MeanMetric

from lightning_draco import Adversary, DracoStrategy
from tests import ranks
from tests.sharded.models import Plain, Sliced, Zero, fit


def configured(configure):
    return type("Configured", (Plain,), {"configure_model": configure})()


def optimized(**options):
    def optimizer(self, parameters, lr):
        made = {name: make() for name, make in options.items()}
        return ZeroRedundancyOptimizer(parameters, torch.optim.SGD, lr=lr, **made)

    return type("Optimized", (Plain,), {"optimizer": optimizer})()


def with_fsdp1(self):
    self.net = FullyShardedDataParallel(self.net, device_id=torch.device("cpu"))


def with_deepspeed(self):
    self.net = type("DeepSpeedEngine", (torch.nn.Sequential,), {"__module__": "deepspeed.runtime.engine"})(self.net)


def empty(trainer):
    with trainer.init_module(empty_init=True):
        return Plain()


def beside(kind, make):
    def build():
        model = kind()
        with torch.device("meta"):
            model.extra = make()
        return model

    return build


def seeded_by_process(self):
    torch.manual_seed(self.trainer.strategy.process_rank)
    self.net[3] = fully_shard(torch.nn.Linear(2, 3), mesh=self.device_mesh["data_parallel"])


THE_VIEW, THE_MESH = 'Take `strategy="draco_ddp"`', 'Pass `mesh=self.device_mesh["data_parallel"]`'
# What makes the module, the strategy's options, and what the error must say.
CASES = {
    "default view": (Sliced, {"view": "processes"}, THE_VIEW),
    "default view and mesh": (lambda: configured(lambda self: fully_shard(self.net)), {"view": "processes"}, THE_VIEW),
    "default view and zero": (Zero, {"view": "processes"}, THE_VIEW),
    "cyclic": (Sliced, {"code": "cyclic"}, "Leave `code`"),
    "zero and median": (Zero, {"vote": "median"}, "Leave `code`, `vote`"),
    "two replicas": (Sliced, {"replicas": 2}, "Remove `replicas`"),
    "spot checks": (Zero, {"replicas": 1}, "Remove `replicas`"),
    "fsdp1": (lambda: configured(with_fsdp1), {}, "FSDP1 .* Call FSDP2's"),
    "deepspeed": (lambda: configured(with_deepspeed), {}, "DeepSpeed .* Call FSDP2's"),
    "across lanes": (lambda: configured(lambda self: init_device_mesh("cpu", (3,))), {}, "can't span lanes"),
    "two dimensions": (lambda: configured(lambda self: fully_shard(self.net, mesh=self.device_mesh)), {}, "takes one"),
    "other tensors": (
        lambda: configured(lambda self: distribute_module(self.net, self.device_mesh["data_parallel"])),
        {},
        "FSDP2 doesn't manage",
    ),
    "overlap": (lambda: optimized(overlap_with_ddp=lambda: True), {}, "overlap_with_ddp=False"),
    "meta and whole": (lambda: empty, {}, "empty_init=False"),
    "meta attribute": (beside(Plain, lambda: SimpleNamespace(priors=[torch.ones(3)])), {}, "`module.extra.priors`"),
    "meta metric": (beside(Plain, MeanMetric), {}, "`module.extra`.*empty_init=False"),
    "meta metric, sharded": (beside(Sliced, MeanMetric), {}, "Make `module.extra` in `configure_model`"),
    "unlike lanes": (lambda: configured(seeded_by_process), {}, "Each lane must build the same model"),
}


def error_of(model, *callbacks, **options):
    try:
        fit(model, *callbacks, **options)
    except Exception as error:
        assert not isinstance(model, Plain) or model.trainer.global_step == 0
        return f"{type(error).__name__}: {error}"
    return "no error"


@functools.cache
def refusals():
    return ranks.run(lambda _: {name: error_of(make(), **options) for name, (make, options, _) in CASES.items()}, 3)


@pytest.mark.parametrize("name", CASES)
def test_it_is_refused_with_the_way_out(name):
    for errors in refusals():
        assert re.match(f"(Value|Draco)Error: .*{CASES[name][2]}", errors[name])


@pytest.mark.skipif(sys.version_info < (3, 11), reason="The note is a warning there.")
def test_a_script_that_needs_values_on_the_meta_device_is_shown_the_way():
    trainer = Trainer(strategy="draco_ddp", accelerator="cpu", devices=3, logger=False)
    with pytest.raises(NotImplementedError, match="empty_init=False"), trainer.init_module(empty_init=True):
        Plain().cpu()


def test_a_mesh_from_before_the_fit_counts_processes():
    def run(rank):
        dist.init_process_group("gloo", rank=rank, world_size=3)
        mesh = init_device_mesh("cpu", (3,))
        return error_of(configured(lambda self: fully_shard(self.net, mesh=mesh)))

    assert all("aren't one lane" in error and THE_MESH in error for error in ranks.run(run, 3))


@pytest.mark.slow
def test_a_spare_has_no_lane_to_shard_in():
    assert all("Use a multiple of 3 ranks" in error for error in ranks.run(lambda _: error_of(Sliced()), 4))


@pytest.mark.slow
def test_a_colluding_attack_has_no_whole_gradient_to_work_on():
    assert all(
        "takes whole gradients" in each for each in ranks.run(lambda _: error_of(Sliced(), Adversary("alie")), 3)
    )


@pytest.mark.parametrize("options", [{}, {"view": "ddp", "replicas": 2}, {"view": "ddp", "code": "cyclic"}])
def test_sharded_checkpoints_take_a_job_that_can_be_sharded(options):
    with pytest.raises(ValueError, match="is for a sharded job, but"):
        DracoStrategy(save_distributed_checkpoint=True, **options)


@pytest.mark.extra
def test_a_hook_that_calls_the_model_on_rank_0_alone_stops_the_job_at_once():
    class Sampling(Sliced):
        def on_train_epoch_end(self):
            if self.trainer.is_global_zero:
                self.net(torch.ones(1, 8))

    assert all("call the model on every rank" in error for error in ranks.errors(lambda _: fit(Sampling()), 6))


@pytest.mark.extra
def test_a_script_that_saves_its_slices_by_itself_is_shown_the_way():
    class Exporting(Sliced):
        def on_train_epoch_end(self):
            checkpoint.save(self.state_dict(), checkpoint_id="export")

    assert all("save_distributed_checkpoint=True" in each.trace for each in ranks.launch(lambda _: fit(Exporting()), 6))
