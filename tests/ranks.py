"""Runs a function in several real processes, set up as a launcher such as torchrun would."""

import faulthandler
import functools
import importlib
import logging
import multiprocessing
import os
import pickle
import random
import signal
import socket
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from lightning_fabric.utilities import registry


@dataclass
class Outcome:
    """What became of one rank."""

    value: object = None
    error: str | None = None  # "ExceptionType: message"
    trace: str = ""
    warnings: tuple = ()
    output: str = ""
    finished: bool = False


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def launch(function, world_size, *, nodes=1, timeout=150, ignore=(), restarts=0):
    """Call ``function(rank)`` in ``world_size`` forked processes, and return each one's `Outcome`.

    The processes start unseeded, in one temporary folder, and may run any number of Trainers one after another.
    A rank that is still running at the timeout fails the test, unless it is in ``ignore``. Up to ``restarts`` times,
    a rank that was killed is started again. A lost rank that is to stay away calls `stay_away` first.
    """
    _warm_up()
    context, port = multiprocessing.get_context("fork"), free_port()
    with tempfile.TemporaryDirectory() as folder:
        arguments = (function, world_size, nodes, port, Path(folder))
        processes = [context.Process(target=_rank_main, args=(rank, *arguments)) for rank in range(world_size)]
        try:
            for process in processes:
                process.start()
            deadline = time.monotonic() + timeout
            while True:
                for rank, process in enumerate(processes):
                    if restarts and process.exitcode == -signal.SIGKILL and not Path(folder, f"{rank}.away").exists():
                        processes[rank], restarts = (
                            context.Process(target=_rank_main, args=(rank, *arguments)),
                            restarts - 1,
                        )
                        processes[rank].start()
                hung = [rank for rank, process in enumerate(processes) if rank not in ignore and process.is_alive()]
                if not hung or time.monotonic() > deadline:
                    break
                wait([process.sentinel for process in processes if process.is_alive()], 0.2)
            for rank in hung:
                os.kill(processes[rank].pid, signal.SIGUSR2)  # prints its stacks
            time.sleep(0.2 * bool(hung))
        finally:
            for process in processes:
                if process.is_alive():
                    os.kill(process.pid, signal.SIGKILL)
                process.join()
        outcomes = [_read(Path(folder), rank) for rank in range(world_size)]
    assert not hung, f"ranks {hung} hung\n" + _report(outcomes)
    return outcomes


def stay_away(rank):
    """In a rank: keep `launch` from starting it again."""
    Path(f"{rank}.away").touch()


def run(function, world_size, **options):
    """Like `launch`, for a function that should succeed. Returns each rank's result."""
    outcomes = launch(function, world_size, **options)
    assert all(outcome.finished and outcome.error is None for outcome in outcomes), _report(outcomes)
    return [outcome.value for outcome in outcomes]


def errors(function, world_size, **options):
    """Like `launch`, for a function that should raise on every rank. Returns each rank's "Type: message"."""
    outcomes = launch(function, world_size, **options)
    assert all(outcome.error for outcome in outcomes), "not every rank raised\n" + _report(outcomes)
    return [outcome.error for outcome in outcomes]


@functools.cache
def _warm_up():
    """Do once, before the forks, what would take each rank longer than a short fit."""
    # Each new Trainer reads the files of all installed packages.
    registry.entry_points = functools.cache(registry.entry_points)
    registry.entry_points(group="pytorch_lightning.callbacks_factory")
    with suppress(ImportError):
        importlib.import_module("s3fs")  # as Lightning does for any checkpoint


def _report(outcomes):
    ranks_by_story = {}
    for rank, outcome in enumerate(outcomes):
        if outcome.error or not outcome.finished:
            ranks_by_story.setdefault((outcome.trace or outcome.output)[-2500:], []).append(rank)
    return "\n".join(f"--- ranks {ranks}\n{story}" for story, ranks in ranks_by_story.items())


def _read(folder, rank):
    path = folder / f"{rank}.pickle"
    outcome = pickle.loads(path.read_bytes()) if path.exists() else Outcome()
    outcome.output = (folder / f"{rank}.log").read_text(errors="replace")
    return outcome


def _rank_main(rank, function, world_size, nodes, port, folder):
    log = (folder / f"{rank}.log").open("a", buffering=1)
    os.dup2(log.fileno(), 2)
    sys.stdout = sys.stderr = log
    logging.root.handlers.clear()
    for name in ("pytorch_lightning", "lightning_fabric", "lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).handlers = [logging.StreamHandler(log)]
        logging.getLogger(name).propagate = False
    os.chdir(folder)
    torch.set_num_threads(1)  # remakes torch's thread pool now, before two threads can race to
    # Once a test has built a Trainer in the parent, torch takes every fork for one that broke a CUDA context.
    torch.cuda._is_in_bad_fork = lambda: False
    if hasattr(os, "SCHED_BATCH"):
        # With more ranks than cores, gloo's network thread otherwise preempts the thread whose lock it then spins on.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    node, local_rank = divmod(rank, world_size // nodes)
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), GLOO_SOCKET_IFNAME=socket.if_indextoname(1))
    os.environ.update(NODE_RANK=str(node), LOCAL_RANK=str(local_rank), TEST_NODES=str(nodes))
    os.environ.update(TEST_WORLD_SIZE=str(world_size))
    if nodes > 1:
        socket.gethostname = lambda: f"node-{node}"
    faulthandler.register(signal.SIGUSR2, log)
    torch.seed(), np.random.seed(), random.seed()
    outcome = Outcome(finished=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome.value = function(rank)
        except BaseException as error:
            outcome.error, outcome.trace = f"{type(error).__name__}: {error}", traceback.format_exc()
    outcome.warnings = tuple(str(warning.message) for warning in caught)
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(outcome))
    if dist.is_initialized() and outcome.error is None:
        dist.destroy_process_group()
