"""How Lightning's multiprocessing launcher starts ranks and brings their results back."""

import inspect
import os
from functools import partial

import torch

from tests.compat import machinery
from tests.compat.machinery import in_order, same

contract = partial(machinery.contract, "compat/launcher.py")

EXTENDED = {
    "launch": ["function", "args", "trainer", "kwargs"],
    "get_extra_results": ["trainer"],
    "update_main_process_results": ["trainer", "extra"],
}
UNSHARE = "strategies.launchers.multiprocessing:_disable_module_memory_sharing"


def _trainer(stock, method):
    return stock.trainer(strategy=stock.pl.strategies.DDPStrategy(start_method=method))


@contract(reads=("_strategy", "_start_method"))
def kinds(stock):
    """The launchers that start ranks by multiprocessing, and no others, have `get_extra_results`. They keep
    `_strategy` and `_start_method`."""
    has_results = hasattr(_trainer(stock, "popen").strategy.launcher, "get_extra_results")
    same("whether popen's launcher has it", has_results, False)
    for method in ("spawn", "fork", "forkserver"):
        strategy = _trainer(stock, method).strategy
        launcher = strategy.launcher
        same("(_strategy, _start_method)", (launcher._strategy, launcher._start_method), (strategy, method))
        for name, parameters in EXTENDED.items():
            same(f"the signature of `{name}`", [*inspect.signature(getattr(launcher, name)).parameters], parameters)


@contract(reads=tuple(EXTENDED))
def results(stock):
    """A task goes through `launch(function, ..., trainer=)`. After the function, the rank calls `get_extra_results`,
    and the launching process gives that dict to `update_main_process_results`, once it has the rank's state."""
    trainer, story = _trainer(stock, "fork"), []
    launcher, parent = trainer.strategy.launcher, os.getpid()

    def work(*_):
        story.append("work")
        trainer.state.status = type(trainer.state.status).INTERRUPTED

    def launch(function, *args, **kwargs):
        same("the keywords of `launch`", kwargs, {"trainer": trainer})
        story.append("launch")
        return type(launcher).launch(launcher, work, *args, **kwargs)

    def collect(trainer):
        place = "in the launching process" if os.getpid() == parent else "in the rank"
        return type(launcher).get_extra_results(launcher, trainer) | {"ours": [*story, f"collect {place}"]}

    def deliver(trainer, extra):
        type(launcher).update_main_process_results(launcher, trainer, extra)
        story[:] = [*extra["ours"], f"deliver when {trainer.state.status.value}"]

    launcher.launch, launcher.get_extra_results, launcher.update_main_process_results = launch, collect, deliver
    trainer.validate(stock.module())
    same("the order", story, ["launch", "work", "collect in the rank", "deliver when interrupted"])


@contract(lookups=(UNSHARE,))
def unsharing(stock):
    """`_disable_module_memory_sharing((args, kwargs))` moves the modules in there out of shared memory, in place."""
    module = torch.nn.BatchNorm1d(1).share_memory()
    same("what it returns", stock.find(UNSHARE)(((module, 1), {"key": 2})), ((module, 1), {"key": 2}))
    same("the tensors still shared", [name for name, part in module.state_dict().items() if part.is_shared()], [])


@contract(lookups=("trainer.call:_interrupt", "utilities.exceptions:SIGTERMException"))
def interrupting(stock):
    """`_interrupt(trainer, error)` marks the Trainer interrupted, and runs the `on_exception` hooks."""
    error = stock.find("utilities.exceptions:SIGTERMException")()
    at = {
        "on_validation_end": lambda trainer: (
            stock.find("trainer.call:_interrupt")(trainer, error),
            trainer.interrupted,
        )
    }
    run = stock.run("strategy.on_exception", at=at).do("validate", verbose=False)
    in_order(run, ["on_exception", "strategy.on_exception"])
    same("`trainer.interrupted`", run.seen["on_validation_end"][0][1], True)
