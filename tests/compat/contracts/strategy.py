"""The hooks that the strategy overrides."""

import inspect
from contextlib import nullcontext
from datetime import timedelta
from functools import partial

import torch

from lightning_draco import DracoStrategy
from lightning_draco.compat.launcher import CarriesResults
from tests.compat import machinery
from tests.compat.machinery import Broken, in_order, same
from tests.compat.stock import STAGES

contract = partial(machinery.contract, "strategy.py")

OVERRIDES = {
    name: member
    for name, member in vars(DracoStrategy).items()
    if getattr(getattr(member, "fget", member), "__override__", False) and not hasattr(CarriesResults, name)
}


def _hooks(*names):
    return [f"strategy.{name}" for name in names]


@contract(spies=tuple(_hooks(*(name for name, member in OVERRIDES.items() if callable(member)))))
def overrides(stock):
    """Everything that we override is on `DDPStrategy`, has the parameters that we name, and is called as we take it."""
    for name, ours in OVERRIDES.items():
        theirs = getattr(stock.pl.strategies.DDPStrategy, name)
        same(f"whether `{name}` is a property", isinstance(theirs, property), isinstance(ours, property))
        if isinstance(ours, property):
            continue
        signature = inspect.signature(ours)
        if not any(parameter.kind is parameter.VAR_POSITIONAL for parameter in signature.parameters.values()):
            same(f"the signature of `{name}`", [*inspect.signature(theirs).parameters], [*signature.parameters])
        for task in STAGES:
            for call in getattr(stock, task).calls[f"strategy.{name}"]:
                try:
                    signature.bind(None, *call.args, **call.kwargs)
                except TypeError as error:
                    raise Broken(f"our `{name}` can't take Lightning's call: {error}.") from None


@contract(reads=("_configure_launcher", "_launcher", "_layer_sync", "_timeout"))
def configuring(stock):
    """The Trainer calls `_configure_launcher()` once the world's size is known, and it sets `_launcher`. The strategy
    keeps `_timeout`, and `_layer_sync` for `sync_batchnorm`."""
    seen = []

    class Probe(stock.pl.strategies.DDPStrategy):
        def _configure_launcher(self):
            seen.append((self.world_size, self._launcher))
            super()._configure_launcher()

    strategy = Probe(timeout=timedelta(seconds=7))
    stock.trainer(strategy=strategy, devices=2, num_nodes=3, sync_batchnorm=True)
    same("(world_size, _launcher) at each call", seen, [(6, None)])
    same("whether it is the launcher", strategy.launcher is strategy._launcher is not None, True)
    same("`_timeout`", strategy._timeout, timedelta(seconds=7))
    same("the kind of `_layer_sync`", type(strategy._layer_sync).__name__, "TorchSyncBatchNorm")


@contract()
def training(stock):
    """After `setup_environment`, a fit goes through the strategy's hooks in the order in which they stand."""
    step = ["strategy.batch_to_device", "on_train_batch_start", *_hooks("on_train_batch_start", "optimizer_step")]
    step += [*_hooks("training_step", "backward"), "/strategy.optimizer_step", "on_train_batch_end"]
    validation = _hooks("on_validation_start", *2 * ["batch_to_device", "validation_step"], "on_validation_end")
    start = ["setup", *_hooks("setup", "process_dataloader", "process_dataloader"), "on_train_start"]
    epochs = 2 * (2 * step + validation)
    in_order(stock.fit, [*start, "strategy.on_train_start", *epochs, *_hooks("on_train_end", "teardown")])


@contract()
def evaluation(stock):
    """An evaluation calls the strategy's start hook before its first batch, its step, and its end hook."""
    for task in ("validate", "test", "predict"):
        stage = STAGES[task]
        steps = 2 * ["batch_to_device", f"{stage}_step"]
        in_order(getattr(stock, task), _hooks("setup", f"on_{stage}_start", *steps, f"on_{stage}_end", "teardown"))


@contract()
def accumulation(stock):
    """A batch that only accumulates runs inside `block_backward_sync()`, with no `optimizer_step`."""
    parallel = {"block_backward_sync": nullcontext, "parallel_devices": [torch.device("cpu")]}
    strategy = type("Probe", (stock.pl.strategies.SingleDeviceStrategy,), parallel)
    stock.pl.strategies.ParallelStrategy.register(strategy)
    spies = _hooks("block_backward_sync", "backward", "optimizer_step")
    run = stock.run(*spies, strategy=strategy(), accumulate_grad_batches=2, max_epochs=1).do("fit")
    in_order(run, _hooks("block_backward_sync", "backward", "optimizer_step", "backward"))
