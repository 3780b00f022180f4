"""The popen launcher, under which local rank 0 runs the script again for each of the others.

Lightning's own ``launch`` starts a thread that kills all ranks when one dies. Here another one takes its place.
"""

import atexit
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from os import _exit
from subprocess import Popen
from typing import TYPE_CHECKING, Any

from lightning_draco.compat.launcher import ending, siblings
from lightning_draco.compat.namespaces import lookup
from lightning_draco.protocol.attendance import Attendance

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

log = logging.getLogger("lightning_draco")


class _Job:
    """What this process knows of the job. It outlasts a run, as each rank runs the whole script.

    Attributes:
        goes_on: Whether the job survives a lost rank.
        strategy: That of the run in progress, if there is one.
    """

    def __init__(self) -> None:
        self.goes_on = False
        self.strategy: Any = None
        self._attendance: Attendance | None = None

    def end_run(self) -> None:
        """Keep who is out, but not the Trainer, which the script may want to free."""
        self._attendance, self.strategy = self._latest(), None

    def is_out(self) -> bool:
        return (attendance := self._latest()) is not None and attendance.is_out

    def absent(self) -> set[int]:
        return set() if (attendance := self._latest()) is None else set(attendance.absent)

    def _latest(self) -> Attendance | None:
        attendance = ending.attendance_of(self.strategy)
        return self._attendance if attendance is None else attendance


class _Children:
    """The other local ranks, by process rank."""

    def __init__(self, launcher: Any, first_rank: int, job: _Job) -> None:
        self._job = job
        self._pid = os.getpid()
        self._processes: dict[int, Popen[bytes]] = {}

        def start() -> dict[int, int]:
            launcher._call_children_scripts()
            self._processes.update(enumerate(launcher.procs, start=first_rank + 1))
            return {first_rank: self._pid} | {rank: process.pid for rank, process in self._processes.items()}

        self._list = siblings.start_and_list(start)

    def watch(self) -> None:
        """The body of a thread, since this rank's main one may be stuck in a collective with a frozen child."""
        dying, leaving = ending.Grace(ending.GRACE_SECONDS), ending.Grace(ending.GRACE_SECONDS)
        while (alive := self._alive()) or (self._failed() and not self._job.goes_on):
            # The delay lets an error that all ranks raise be printed by all.
            for rank in dying.overdue(() if self._job.goes_on else self._failed()):
                self._end_all(rank)
            has_present_one_ended = bool(self._processes.keys() - alive - self._job.absent())
            is_over = self._job.is_out() and has_present_one_ended and alive <= self._stuck()
            self._kill(leaving.overdue(alive if is_over else ()))
            time.sleep(ending.POLL_SECONDS)

    def finish(self) -> None:
        """At exit: end the children that are out. If this rank is out itself, the job is theirs, so wait for it."""
        if os.getpid() != self._pid:
            return
        self._list.close()
        if not self._job.goes_on:
            return
        is_out, leaving = self._job.is_out(), ending.Grace(ending.GRACE_SECONDS)
        if is_out:
            signal.signal(signal.SIGTERM, lambda number, _: self._send(self._alive(), number))
        try:
            while alive := self._alive() if is_out else self._stuck():
                self._kill(leaving.overdue(alive if alive <= self._stuck() else ()))
                time.sleep(ending.POLL_SECONDS)
        except KeyboardInterrupt:
            self._kill(self._alive())
            _exit_failing()
        if is_out and (failed := self._failed() - self._job.absent()):
            log.error("DRACO: This rank was out of the job, and %s.", self._describe(min(failed)))
            _exit_failing()

    def _alive(self) -> set[int]:
        return {rank for rank, process in self._processes.items() if process.poll() is None}

    def _failed(self) -> set[int]:
        return {rank for rank, process in self._processes.items() if process.poll()}

    def _stuck(self) -> set[int]:
        absent = self._job.absent()
        return {rank for rank in self._alive() if rank in absent or ending.is_stopped(self._processes[rank].pid)}

    def _describe(self, rank: int) -> str:
        process = self._processes[rank]
        return f"rank {rank} (PID {process.pid}) {ending.describe_exit(process.returncode)}"

    def _send(self, ranks: Iterable[int], number: int) -> None:
        for rank in ranks:
            self._processes[rank].send_signal(number)

    def _kill(self, ranks: Iterable[int]) -> None:
        for rank in ranks:
            self._processes[rank].kill()

    def _end_all(self, dead: int) -> None:
        log.error("DRACO: Ending all ranks on this node, since %s.", self._describe(dead))
        self._kill(self._processes)
        # Nothing milder ends a process that waits in a collective.
        os.kill(self._pid, getattr(signal, "SIGKILL", signal.SIGTERM))


# A later Trainer has a launcher of its own, which starts nothing.
_job = _Job()


def note_going_on() -> None:
    """Let this node's ranks outlive each other."""
    _job.goes_on = True
    if (others := siblings.Siblings.find()) is not None:
        atexit.register(lambda job: others.clear_up(job.absent()), _job)


def launch(
    launcher: Any, function: Callable[..., Any], *args: Any, trainer: "Trainer | None" = None, **kwargs: Any
) -> Any:
    """Stands for the launcher's ``launch``."""
    global _job
    if trainer is None:
        return type(launcher).launch(launcher, function, *args, **kwargs)
    environment = launcher.cluster_environment
    environment.validate_settings(num_devices=launcher.num_processes, num_nodes=launcher.num_nodes)
    if not environment.creates_processes_externally:
        _job = _Job()
        children = _Children(launcher, ending.first_rank_of_node(trainer.strategy), _job)
        threading.Thread(target=children.watch, name="draco-children", daemon=True).start()
        atexit.register(children.finish)
    lookup(trainer, "strategies.launchers.subprocess_script:_set_num_threads_if_needed")(launcher.num_processes)
    _job.strategy = trainer.strategy
    try:
        return function(*args, **kwargs)
    finally:
        _job.end_run()


def _exit_failing() -> None:
    """An exit handler has no other way to set the status."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):
            stream.flush()
    _exit(1)
