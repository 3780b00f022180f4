"""Run one training job in processes of its own, so that it can't disturb the next or hang the benchmark."""

import contextlib
import logging
import multiprocessing
import os
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import psutil
import pytorch_lightning as pl
import torch


class JobFailed(RuntimeError):
    """A job raised, died or ran out of time."""


def bare_trainer(**options: Any) -> pl.Trainer:
    """Return a CPU Trainer that logs, draws and saves nothing."""
    return pl.Trainer(
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )


def use_one_thread() -> None:
    """Keep torch to one thread: a process that has used several can't fork safely. Call it before any tensor work."""
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def run_isolated(job: Callable[[], None], name: str, timeout: float | None) -> None:
    """Call ``job`` in a forked process, and show its output only if it fails.

    Args:
        job: What to run. It hands back its results through files.
        name: What to call the job in an error.
        timeout: Seconds after which the job and its ranks are ended, or None to wait for good.

    Raises:
        JobFailed: With the end of the job's output.
    """
    with tempfile.TemporaryFile() as output:
        process = multiprocessing.get_context("fork").Process(target=run_quietly, args=(job, output.fileno()))
        process.start()
        try:
            process.join(timeout)
        finally:
            timed_out = process.is_alive()
            if timed_out:
                kill_tree(process.pid)
                process.join()
        if process.exitcode:
            output.seek(0)
            cause = f"took more than {timeout} s" if timed_out else f"ended with status {process.exitcode}"
            raise JobFailed(f"{name} {cause}. Its last output:\n{output.read().decode(errors='replace')[-3000:]}")


def kill_tree(pid: int) -> None:
    """End a process and all that it started."""
    with contextlib.suppress(psutil.NoSuchProcess):
        root = psutil.Process(pid)
        for process in [*root.children(recursive=True), root]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()


def run_quietly(job: Callable[[], None], output: int) -> None:
    """In a process of its own: call ``job``, with all its output going to the file descriptor ``output``."""
    os.dup2(output, 1)
    os.dup2(output, 2)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    job()
