"""A file of JSON lines, local or in an object store."""

import json
import posixpath
import time
import warnings
from typing import Any

import fsspec

# An append to an object store rewrites the whole file.
_REMOTE_SECONDS = 60


class EventFile:
    """Appends events to ``path``: at once if it is local, and in batches otherwise."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._pending: list[str] = []
        self._due = 0.0

    def add(self, event: dict[str, Any]) -> None:
        """Record one event."""
        self._pending.append(json.dumps(event) + "\n")
        self.flush_if_due()

    def flush_if_due(self) -> None:
        """Write what is pending, unless the last write to an object store was too recent."""
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Write what is pending."""
        if not self._pending:
            return
        lines, self._pending = "".join(self._pending), []
        if "://" in self._path:
            self._due = time.monotonic() + _REMOTE_SECONDS
        try:
            filesystem, name = fsspec.url_to_fs(self._path)
            filesystem.makedirs(posixpath.dirname(name), exist_ok=True)
            with filesystem.open(name, "ab" if filesystem.exists(name) else "wb") as file:
                file.write(lines.encode())
        except OSError as error:
            # A full disk is no reason to stop a run that has just survived a fault.
            warnings.warn(f"`FaultMonitor` could not write to {self._path}: {error}", stacklevel=2)
