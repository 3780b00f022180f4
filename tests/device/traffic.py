"""Counts what crosses between the second device and the host."""

import sys
import threading
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import lightning_draco

_PACKAGE = f"{Path(lightning_draco.__file__).parent}/"
_lock = threading.Lock()


@dataclass
class Traffic:
    """What all threads have caused, each part under its kind and the package's nearest line.

    Attributes:
        waits: How often a GPU's host would have stood still until the device had caught up.
        to_host: The bytes that were copied from the device.
    """

    waits: Counter = field(default_factory=Counter)
    to_host: Counter = field(default_factory=Counter)


_current = Traffic()


def take():
    """The traffic since the last call."""
    global _current
    with _lock:
        taken, _current = _current, Traffic()
    return taken


def note_wait(kind, bytes_to_host=0):
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    line = f"{frame.f_code.co_filename.removeprefix(_PACKAGE)}:{frame.f_lineno}" if frame else "the script"
    with _lock:
        _current.waits[f"{kind} in {line}"] += 1
        _current.to_host[f"{kind} in {line}"] += bytes_to_host
