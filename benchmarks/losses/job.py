"""A running job from outside, as its launcher sees it: ranks to start and to kill, and the steps that they finish."""

import json
import multiprocessing
import os
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import astuple
from functools import partial
from multiprocessing.process import BaseProcess
from pathlib import Path

from benchmarks.launch import JobFailed, run_quietly
from benchmarks.losses.rank import Case, Step, train

TIMEOUT_SECONDS = 600
_POLL_SECONDS = 0.02
_CHECKOUT = Path(__file__).resolve().parents[2]


class Job:
    """Use it as a context, whose end kills all its ranks.

    Args:
        case: What trains.
        folder: Where the job makes a folder of its own. Jobs that share this share a checkpoint.
        save_at: The step after which the checkpoint is saved, if any.

    Attributes:
        steps: What each rank has finished, as of the last `wait`, in all the processes that had its place.
    """

    def __init__(self, case: Case, folder: Path, save_at: int | None = None) -> None:
        self.steps: list[list[Step]] = [[] for _ in range(case.ranks)]
        self._case = case
        self._folder = Path(tempfile.mkdtemp(dir=folder))
        self._checkpoint = folder / "last.ckpt"
        self._save_at = save_at
        self._processes: dict[int, BaseProcess] = {}
        self._bytes_read = [0] * case.ranks
        with socket.socket() as listener:
            listener.bind(("127.0.0.1", 0))
            self._port = listener.getsockname()[1]
        for rank in range(case.ranks):
            (self._folder / f"{rank}.steps").touch()

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, *_: object) -> None:
        self.kill(list(self._processes))

    def start(self, ranks: Iterable[int], *, fresh: bool = False) -> None:
        """Start ranks, always with the same environment: as forks that have their imports done, unless ``fresh``."""
        for rank in ranks:
            arguments = (rank, self._port, self._folder, self._checkpoint, self._save_at)
            run = partial(_train_afresh if fresh else train, self._case, *arguments)
            with (self._folder / f"{rank}.log").open("ab") as log:
                process = multiprocessing.get_context("fork").Process(target=run_quietly, args=(run, log.fileno()))
                process.start()
            self._processes[rank] = process

    def kill(self, ranks: Iterable[int]) -> None:
        """Send ranks SIGKILL, and wait until they are gone."""
        processes = [self._processes.pop(rank) for rank in ranks]
        for process in processes:
            process.kill()
        for process in processes:
            process.join()

    def wait(self, ranks: Iterable[int], is_reached: Callable[[Step], bool]) -> None:
        """Wait until the latest step of each of ``ranks`` passes ``is_reached``.

        Raises:
            JobFailed: If a rank ends by itself, or that takes too long.
        """
        awaited, deadline = [self.steps[rank] for rank in ranks], time.monotonic() + TIMEOUT_SECONDS
        self._read_steps()
        while not all(steps and is_reached(steps[-1]) for steps in awaited):
            for rank, process in self._processes.items():
                if process.exitcode is not None:
                    raise self._failure(rank, f"ended with status {process.exitcode}")
            if time.monotonic() > deadline:
                raise self._failure(min(self._processes), f"didn't get on in {TIMEOUT_SECONDS} s")
            time.sleep(_POLL_SECONDS)
            self._read_steps()

    def _read_steps(self) -> None:
        for rank, steps in enumerate(self.steps):
            with (self._folder / f"{rank}.steps").open("rb") as file:
                file.seek(self._bytes_read[rank])
                lines = [line for line in file if line.endswith(b"\n")]
            self._bytes_read[rank] += sum(map(len, lines))
            steps += [Step(*json.loads(line)) for line in lines]

    def _failure(self, rank: int, cause: str) -> JobFailed:
        output = (self._folder / f"{rank}.log").read_text(errors="replace")[-3000:]
        return JobFailed(f"Rank {rank} of {self._case} {cause}. Its last output:\n{output}")


def _train_afresh(case: Case, *arguments: object) -> None:
    os.chdir(_CHECKOUT)
    plain = json.dumps([astuple(case), *arguments], default=str)
    os.execv(sys.executable, [sys.executable, "-m", "benchmarks.losses.rank", plain])
