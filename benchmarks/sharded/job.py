"""One run: three lanes under DRACO, or three plain jobs side by side. Both start their ranks in the same way."""

import ctypes
import gc
import json
import multiprocessing
import os
import resource
import socket
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import wait
from multiprocessing.synchronize import Barrier
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import ModelParallelStrategy
from torch.utils.data import DataLoader

import lightning_draco
from benchmarks.launch import JobFailed, bare_trainer, run_isolated, use_one_thread
from benchmarks.sharded.model import LanguageModel, Shape

LANES = 3
TIMEOUT_SECONDS = 1800
_M_MMAP_THRESHOLD = -3  # from glibc's malloc.h


@dataclass(frozen=True)
class Job:
    """What to run.

    Attributes:
        shape: The model's.
        shards: The ranks of one lane, or of one plain job.
        tokens: A rank's batch, which is one sequence.
        steps: How many follow the one that warms up.
        is_plain: Whether the lanes are independent jobs under ``ModelParallelStrategy``.
        for_memory: Whether freed tensors go back to the system at once. That makes the peak repeatable, and steps slow.
    """

    shape: Shape
    shards: int
    tokens: int
    steps: int
    is_plain: bool = False
    for_memory: bool = False


@dataclass(frozen=True)
class Measurement:
    """What a run cost.

    Attributes:
        step_seconds: Each step's time, as the mean over ranks.
        peak_bytes: The largest resident set of any rank, from its start to the end of ``fit``.
        grown_bytes: The most by which a rank's peak passed what it started with, which is mostly the imports.
    """

    step_seconds: np.ndarray
    peak_bytes: int
    grown_bytes: int


class _Clock(pl.Callback):
    """Reads the clock as each step ends."""

    def __init__(self, warmed_up: Barrier) -> None:
        self.warmed_up = warmed_up
        self.readings: list[float] = []

    def on_train_batch_end(self, *_: Any) -> None:
        if not self.readings:
            # A plain job that set up sooner would have the cores to itself for a while.
            self.warmed_up.wait()
        self.readings.append(time.perf_counter())


def _train(job: Job, index: int, ports: list[int], warmed_up: Barrier, folder: Path) -> None:
    devices = job.shards if job.is_plain else LANES * job.shards
    number, rank = divmod(index, devices)
    # With `LOCAL_RANK` set, Lightning starts no processes of its own.
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(ports[number]), NODE_RANK="0", LOCAL_RANK=str(rank))
    use_one_thread()  # remakes torch's thread pool after the fork, which a plain job's threads would race to
    if job.for_memory:
        # Left alone, glibc raises this threshold and keeps freed tensors, in amounts that differ from run to run.
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 64 * 1024)
    # Early in a run, Python's collector would walk all that the imports made.
    gc.freeze()
    at_start = psutil.Process().memory_info().rss

    pl.seed_everything(0)
    steps, clock = 1 + job.steps, _Clock(warmed_up)
    # One batch to spare, so that no measured step ends an epoch.
    sequences = torch.randint(job.shape.vocabulary, ((steps + 1) * job.shards, job.tokens + 1))
    strategy = (
        ModelParallelStrategy(job.shards, tensor_parallel_size=1)
        if job.is_plain
        else lightning_draco.DracoStrategy(view="ddp")
    )
    trainer = bare_trainer(strategy=strategy, devices=devices, max_steps=steps, callbacks=[clock])
    trainer.fit(LanguageModel(job.shape), DataLoader(sequences))

    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    (folder / f"{index}.json").write_text(json.dumps({"clock": clock.readings, "peak": peak, "at_start": at_start}))


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def _run_ranks(job: Job, folder: Path) -> None:
    context, count = multiprocessing.get_context("fork"), LANES * job.shards
    shared = (_free_ports(LANES), context.Barrier(count), folder)
    ranks = [context.Process(target=_train, args=(job, index, *shared)) for index in range(count)]
    for rank in ranks:
        rank.start()
    running = {rank.sentinel: rank for rank in ranks}
    try:
        while running:
            ended = running.pop(wait(running)[0])
            ended.join()
            # The others would wait for it, or under DRACO go on with a lane less, and look faster.
            if ended.exitcode:
                raise JobFailed(f"Process {ranks.index(ended)} ended with status {ended.exitcode}.")
    finally:
        for rank in running.values():
            rank.kill()


def measure(job: Job) -> Measurement:
    """Run the job on this machine."""
    with tempfile.TemporaryDirectory() as folder:
        run_isolated(partial(_run_ranks, job, Path(folder)), str(job), TIMEOUT_SECONDS)
        ranks = [json.loads(file.read_text()) for file in Path(folder).iterdir()]
    return Measurement(
        step_seconds=np.diff([rank["clock"] for rank in ranks]).mean(0),
        peak_bytes=max(rank["peak"] for rank in ranks),
        grown_bytes=max(rank["peak"] - rank["at_start"] for rank in ranks),
    )
