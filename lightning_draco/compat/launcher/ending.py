"""What both kinds of launcher need to leave nothing running."""

import signal
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

from lightning_draco.protocol.attendance import Attendance

POLL_SECONDS = 0.1
GRACE_SECONDS = 3.0
"""How long a rank that is out has to leave by itself, once the job is over."""


def attendance_of(strategy: Any) -> Attendance | None:
    """``None`` for a job that survives no loss."""
    return getattr(strategy, "_attendance", None)


def first_rank_of_node(strategy: Any) -> int:
    """The process rank of local rank 0. A local launcher numbers its ranks on from there."""
    return strategy.node_rank * strategy.num_processes


class Grace:
    """Tells which ranks have been expected to leave for too long.

    It counts polls and not seconds, since a scheduler may suspend the launcher together with its ranks.
    """

    def __init__(self, seconds: float) -> None:
        self._limit = seconds / POLL_SECONDS
        self._polls: Counter[int] = Counter()

    def overdue(self, expected: Collection[int]) -> list[int]:
        """Call it at every poll."""
        self._polls = Counter({rank: self._polls[rank] + 1 for rank in expected})
        return [rank for rank, polls in self._polls.items() if polls > self._limit]


def is_stopped(pid: int) -> bool:
    """Whether a signal has frozen the process. Only Linux tells."""
    return _status(pid)[:1] == [b"T"]


def started_at(pid: int) -> int | None:
    """When the process started, in Linux's ticks, or ``None`` if it has ended."""
    status = _status(pid)
    return int(status[19]) if status and status[0] not in (b"Z", b"X") else None


def _status(pid: int) -> list[bytes]:
    try:
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return []


def describe_exit(code: int) -> str:
    """How a process with this exit code ended, to follow its name."""
    names = {-each.value: each.name for each in signal.Signals}
    return f"was ended by {names[code]}" if code in names else f"exited with status {code}"
