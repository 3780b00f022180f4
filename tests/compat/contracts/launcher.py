"""How Lightning's local launchers start ranks and bring their results back."""

import ast
import inspect
import os
import queue
import textwrap
from functools import partial
from unittest import mock

import pytest
import torch

from tests.compat import machinery
from tests.compat.machinery import in_order, same

contract = partial(machinery.contract, "compat/launcher/workers.py")
for_results = partial(machinery.contract, "compat/launcher/results.py")
for_scripts = partial(machinery.contract, "compat/launcher/scripts.py")

EXTENDED = {
    "launch": ["function", "args", "trainer", "kwargs"],
    "get_extra_results": ["trainer"],
    "update_main_process_results": ["trainer", "extra"],
}
WORKERS = "strategies.launchers.multiprocessing"
UNSHARE = f"{WORKERS}:_disable_module_memory_sharing"
THREADS = "strategies.launchers.subprocess_script:_set_num_threads_if_needed"


def _trainer(stock, method, **options):
    return stock.trainer(strategy=stock.pl.strategies.DDPStrategy(start_method=method), **options)


def _calls_in(function):
    """The last name of all that a function calls. We stand in for some, and must not miss a new duty."""
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function))))
    return {ast.unparse(node.func).rpartition(".")[2] for node in nodes if isinstance(node, ast.Call)}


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


@contract(
    reads=("_already_fit",),
    lookups=[
        f"{WORKERS}:{name}" for name in ("_check_bad_cuda_fork", "_check_missing_main_guard", "_GlobalStateSnapshot")
    ],
)
def launching(stock):
    """A task goes through `launch(function, ..., trainer=)`, which makes no checks but those that we repeat, and
    refuses a second fit before it starts anything."""
    trainer = _trainer(stock, "fork")
    launcher = trainer.strategy.launcher
    with mock.patch.object(launcher, "launch") as launch:
        trainer.fit(stock.module())
    same("the keywords of `launch`", launch.call_args.kwargs, {"trainer": trainer})
    checks = {"_check_bad_cuda_fork", "_check_missing_main_guard", "NotImplementedError", "str", "join"}
    work = {"get_context", "SimpleQueue", "capture", "start_processes", "get", "_recover_results_in_main_process"}
    same("what else `launch` calls", _calls_in(type(launcher).launch) - checks - work, set())
    same("(_already_fit, procs)", (launcher._already_fit, launcher.procs), (False, []))
    launcher._already_fit = True
    with pytest.raises(NotImplementedError):
        launcher.launch(None, trainer=trainer)


@contract(reads=("_wrapping_function",))
def entering(stock):
    """`_wrapping_function(rank, None, function, args, kwargs, queue, states)` restores the states, sets `LOCAL_RANK`
    and calls the function, with no Trainer to collect from."""
    launcher, seen = _trainer(stock, "spawn").strategy.launcher, []
    states = stock.find(f"{WORKERS}:_GlobalStateSnapshot").capture()
    first = torch.rand(1).item()

    def function(*args, **kwargs):
        seen.append((args, kwargs, os.environ["LOCAL_RANK"], torch.rand(1).item()))

    with mock.patch.dict(os.environ):
        launcher._wrapping_function(2, None, function, (1,), {"key": 2}, queue.SimpleQueue(), states)
    same("what the function saw", seen, [((1,), {"key": 2}, "2", first)])


@for_results(
    reads=("_recover_results_in_main_process",), lookups=(f"{WORKERS}:_WorkerOutput", f"{WORKERS}:move_data_to_device")
)
def results(stock):
    """`_recover_results_in_main_process` takes from a `_WorkerOutput` the best path, the weights and the state, and
    then gives the dict from `get_extra_results` to `update_main_process_results`."""
    trainer, module, seen = _trainer(stock, "fork", enable_checkpointing=True), stock.module(), []
    launcher, make = trainer.strategy.launcher, stock.find(f"{WORKERS}:_WorkerOutput")
    same("its fields", make._fields, ("best_model_path", "weights_path", "trainer_state", "trainer_results", "extra"))
    trainer.strategy.connect(module)
    trainer.strategy.checkpoint_io.save_checkpoint({"layer.bias": torch.full((1,), 7.0)}, "weights.ckpt")
    launcher.update_main_process_results = lambda trainer, extra: seen.append((trainer.state, extra))
    output = make("best.ckpt", "weights.ckpt", "state", None, {"ours": 1})
    launcher._recover_results_in_main_process(stock.find(f"{WORKERS}:move_data_to_device")(output, "cpu"), trainer)
    found = (trainer.checkpoint_callback.best_model_path, module.layer.bias.item(), seen)
    same("what arrives", found, ("best.ckpt", 7.0, [("state", {"ours": 1})]))


@for_scripts(reads=("_call_children_scripts",), lookups=(THREADS,))
def scripts(stock):
    """popen's `launch` only checks the settings, starts and watches the children, and sets the threads.
    `_call_children_scripts` lists them in `procs` by local rank, each with a copy of this process's environment."""
    with mock.patch.dict(os.environ, OURS="1"), mock.patch("subprocess.Popen", lambda _, env, cwd: env):
        del os.environ["LOCAL_RANK"]
        launcher = _trainer(stock, "popen", devices=3).strategy.launcher
        launcher._call_children_scripts()
    same("the children", [(env["LOCAL_RANK"], env["OURS"]) for env in launcher.procs], [("1", "1"), ("2", "1")])
    duties = {"validate_settings", "_call_children_scripts", "_launch_process_observer", "_set_num_threads_if_needed"}
    same("what `launch` calls", _calls_in(type(launcher).launch), {*duties, "function"})
    same("the signature", [*inspect.signature(stock.find(THREADS)).parameters], ["num_processes"])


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
