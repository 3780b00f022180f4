"""What lets a script keep its DDP habits."""

import inspect
import os
from dataclasses import fields
from unittest import mock

from torch.nn.parallel import DistributedDataParallel

from lightning_draco import DracoStrategy
from lightning_draco.compat.keywords import DdpKeywords
from lightning_draco.compat.wrapper import ModelWrapper
from tests.compat.machinery import Broken, contract, same

CONNECTOR, ERROR = "trainer.connectors:accelerator_connector", "utilities.exceptions:MisconfigurationException"


@contract("compat/keywords.py")
def keywords(stock):
    """`DDPStrategy` and `DistributedDataParallel` take no keyword that we don't know, and those that we refuse are
    `None` by default."""
    theirs = {**inspect.signature(stock.pl.strategies.DDPStrategy).parameters}
    theirs |= inspect.signature(DistributedDataParallel).parameters
    same("the new ones", theirs.keys() - inspect.signature(DracoStrategy).parameters, {"kwargs", "module"})
    refused = {each.name for each in fields(DdpKeywords) if each.metadata} & theirs.keys()
    same("the defaults", {theirs[name].default for name in refused}, {None})


@contract("compat/wrapper.py")
def equal_model(stock):
    """`trainer.model` is `strategy.model`, and a step goes straight to the module if that model is equal to it."""
    trainer, module = stock.trainer(), stock.module(training_step=lambda *_: "stepped")
    trainer.strategy.connect(module)
    trainer.strategy.model = wrapper = ModelWrapper(module, None)
    same("whether it is the strategy's", trainer.model is wrapper, True)
    with mock.patch.object(trainer.strategy, "_forward_redirection", None):
        same("the step's result", trainer.strategy.training_step(None, 0), "stepped")


@contract("compat/launch_checks.py", lookups=(CONNECTOR, ERROR), reads=("_IS_INTERACTIVE",))
def notebooks(stock):
    """Where the accelerator connector's `_IS_INTERACTIVE` is set, a Trainer refuses a launcher that isn't
    `is_interactive_compatible`, as only the forking one is, with a `MisconfigurationException`."""
    with mock.patch.object(stock.find(CONNECTOR), "_IS_INTERACTIVE", True):
        same("fork's", stock.trainer(strategy="ddp_fork", devices=2).strategy.launcher.is_interactive_compatible, True)
        try:
            stock.trainer(strategy="ddp", devices=2)
        except stock.find(ERROR):
            return
    raise Broken("`strategy='ddp'` is accepted.")


@contract("compat/launch_checks.py", lookups=("plugins.environments:SLURMEnvironment",))
def slurm_tasks(stock):
    """Under SLURM, the world's size is the number of tasks, whatever `devices` and `num_nodes` are."""
    job = {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}
    with mock.patch.dict(os.environ, job):
        strategy = stock.trainer(strategy="ddp", devices=3, num_nodes=2).strategy
        same("(ranks, devices, nodes)", (strategy.world_size, strategy.num_processes, strategy.num_nodes), (1, 3, 2))
