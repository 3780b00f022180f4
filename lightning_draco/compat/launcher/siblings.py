"""Under popen, lets a child end the ranks that are out when the main process is dead or frozen. It needs Linux."""

import json
import os
import signal
import tempfile
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from lightning_draco.compat.launcher import ending

_VARIABLE = "DRACO_LOCAL_RANKS"


def start_and_list(start: Callable[[], Mapping[int, int]]) -> IO[str]:
    """Call ``start``, which returns each local rank's PID by process rank, and let the children read those.

    Returns the list's file, which must stay open. It has no name, so that a killed process leaves nothing behind.
    """
    file = tempfile.TemporaryFile("w")  # noqa: SIM115
    os.environ[_VARIABLE] = f"/proc/{os.getpid()}/fd/{file.fileno()}"
    try:
        pids = start()
    finally:
        del os.environ[_VARIABLE]
    json.dump([(rank, pid, ending.started_at(pid)) for rank, pid in pids.items()], file)
    file.flush()
    return file


class Siblings:
    """The node's ranks, as one of the children sees them."""

    def __init__(self, listed: Collection[tuple[int, int, int]]) -> None:
        self._pids = {rank: pid for rank, pid, _ in listed}
        # A dead rank's PID may by now be a stranger's.
        self._starts = {rank: start for rank, _, start in listed}

    @classmethod
    def find(cls) -> "Siblings | None":
        """``None`` unless this process is such a child."""
        with suppress(KeyError, OSError, ValueError):
            listed = json.loads(Path(os.environ.pop(_VARIABLE)).read_text())
            if any(pid == os.getpid() for _, pid, _ in listed):
                return cls(listed)
        return None

    def clear_up(self, absent: Collection[int]) -> None:
        """At exit: if it falls to this rank, outlast the others that are present, and end the rest."""
        main, leaving = min(self._pids), ending.Grace(ending.GRACE_SECONDS)
        while True:
            alive = {rank for rank, pid in self._pids.items() if ending.started_at(pid) == self._starts[rank]}
            frozen = {rank for rank in alive if ending.is_stopped(self._pids[rank])}
            present = alive - frozen - set(absent)
            if main in alive - frozen or not present or self._pids[min(present)] != os.getpid() or len(alive) == 1:
                return
            for rank in leaving.overdue(alive - present if len(present) == 1 else ()):
                with suppress(ProcessLookupError):
                    os.kill(self._pids[rank], signal.SIGKILL)
            time.sleep(ending.POLL_SECONDS)
