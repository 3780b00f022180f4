"""How Lightning handles signals."""

import os
import signal
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

from lightning_draco.compat.torch_internals import count_collectives
from tests.compat import machinery
from tests.compat.machinery import called, in_order, same
from tests.compat.stock import process_group

contract = partial(machinery.contract, "compat/signals.py")

TERMINATE, REQUEUE = "signal_connector._sigterm_notifier_fn", "signal_connector._slurm_sigusr_handler_fn"
BROADCAST, END = "epoch_loop._broadcast_sigterm_tensor", "epoch_loop.on_advance_end"
SLURM = "plugins.environments:SLURMEnvironment"


def _ignore(*_):
    pass


def _deliver(number):
    # A real signal that found no handler would end the process, and all other contracts with it.
    handler = signal.getsignal(number)
    if callable(handler):
        handler(number, None)


@contract(patches=(TERMINATE,), reads=("_signal_connector",))
def sigterm_handler(stock):
    """SIGTERM goes to whatever `_sigterm_notifier_fn` is after `setup_environment`, and nothing else acts on it."""
    for task, hook in {"fit": "on_train_epoch_end", "validate": "on_validation_start"}.items():
        run = stock.run(instead={TERMINATE: _ignore}, at={hook: lambda _: _deliver(signal.SIGTERM)}, max_epochs=1)
        with suppress(SystemExit):
            run.do(task)
        called(run, TERMINATE, "signum", "_")
        same("`received_sigterm` with our handler", run.trainer.received_sigterm, False)


@contract(patches=(REQUEUE,), lookups=(SLURM,), reads=("_accelerator_connector",))
def requeue_handler(stock):
    """With `auto_requeue`, and only then, SLURM's `requeue_signal` goes to whatever `_slurm_sigusr_handler_fn` is
    after `setup_environment`."""
    for requeues in (False, True):
        environment = stock.find(SLURM)(auto_requeue=requeues, requeue_signal=signal.SIGUSR2)
        at = {"on_train_start": lambda _: _deliver(signal.SIGUSR2)}
        run = stock.run(instead={REQUEUE: _ignore}, at=at, plugins=[environment], max_epochs=1).do("fit")
        same("the Trainer's environment", run.trainer._accelerator_connector.cluster_environment, environment)
        same(
            "(auto_requeue, requeue_signal)",
            (environment.auto_requeue, environment.requeue_signal),
            (requeues, signal.SIGUSR2),
        )
        same(f"the number of calls with `auto_requeue={requeues}`", len(run.calls[REQUEUE]), int(requeues))
    called(run, REQUEUE, "signum", "_")


@contract()
def requeueing(stock):
    """`_slurm_sigusr_handler_fn(signal, None)` saves a checkpoint, runs `scontrol requeue` and returns."""
    with mock.patch("subprocess.Popen") as start, mock.patch.dict(os.environ, SLURM_JOB_ID="1"):
        os.environ.pop("SLURM_ARRAY_JOB_ID", None)
        stock.fit.trainer._signal_connector._slurm_sigusr_handler_fn(signal.SIGUSR1, None)
    same("the commands", [call.args[0] for call in start.call_args_list], [["scontrol", "requeue", "1"]])
    same("the number of checkpoints", len([*Path(stock.fit.folder).glob("hpc_*.ckpt")]), 1)


@contract(patches=(BROADCAST,))
def sigterm_broadcast(stock):
    """`_broadcast_sigterm_tensor()`, before each batch, is the loops' only collective that bypasses the strategy."""
    run = stock.run(instead={BROADCAST: _ignore}, max_epochs=1)
    run.trainer.strategy.world_size = 2  # Lightning skips it on one rank
    with process_group():
        before = count_collectives()
        run.do("fit")
        same("the number of other collectives", count_collectives() - before, 0)
    called(run, BROADCAST)
    in_order(run, 2 * [BROADCAST, "on_train_batch_start"])


def _stopped(stock, task, event, when=lambda _: True):
    """Set `received_sigterm` at each ``event`` for which ``when(trainer)`` is true."""

    def receive(trainer):
        trainer._signal_connector.received_sigterm = when(trainer)
        return trainer.received_sigterm

    run = stock.run(END, "strategy.save_checkpoint", at={event: receive})
    with suppress(stock.find("utilities.exceptions:SIGTERMException")):
        run.do(task)
    return run


@contract(lookups=("utilities.exceptions:SIGTERMException",), reads=("_is_training_done",))
def stopping_after_an_epoch(stock):
    """`_is_training_done` is true after an epoch's last batch. With `received_sigterm` set then, Lightning writes the
    epoch's checkpoint and raises `SIGTERMException`, a `SystemExit`."""
    same("its base", issubclass(stock.find("utilities.exceptions:SIGTERMException"), SystemExit), True)
    run = _stopped(stock, "fit", f"/{END}", when=lambda trainer: trainer.fit_loop.epoch_loop._is_training_done)
    same("`received_sigterm` after each batch", run.seen[f"/{END}"], [False, True])
    in_order(run, [f"/{END}", f"/{END}", "on_train_epoch_end", "strategy.save_checkpoint", "on_exception"])


@contract()
def stopping_an_evaluation(stock):
    """With `received_sigterm` set, evaluation raises `SIGTERMException` after the current batch."""
    run = _stopped(stock, "validate", "on_validation_batch_start")
    in_order(run, ["on_validation_batch_start", "on_validation_batch_end", "on_exception"])


@contract()
def passing_a_signal_on(stock):
    """A launcher has `kill(signum)`, and only the one that forks `is_interactive_compatible`."""
    for method in ("popen", "spawn", "forkserver", "fork"):
        launcher = stock.trainer(strategy=stock.pl.strategies.DDPStrategy(start_method=method)).strategy.launcher
        same(f"`is_interactive_compatible` for {method}", launcher.is_interactive_compatible, method == "fork")
        launcher.kill(signal.SIGTERM)  # it has started nothing
