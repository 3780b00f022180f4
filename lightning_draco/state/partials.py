"""Names a file that is still being written, and removes those that killed writers left."""

import os
import posixpath
import re
import socket
import time
from contextlib import suppress
from pathlib import Path

from blake3 import blake3
from fsspec import AbstractFileSystem

from lightning_draco.state import storage

# The first release's names have no machine.
_NAME = re.compile(r"\.draco-(?:(?P<machine>[0-9a-f]{16})-)?(?P<process>[0-9]{1,9})\.partial")
_ABANDONED_AFTER_SECONDS = 24 * 3600


def partial_name() -> str:
    """A name that is this process's alone, and that nothing takes for a checkpoint's."""
    return f".draco-{_machine()}-{os.getpid()}.partial"


def is_partial_name(name: object) -> bool:
    """Whether `partial_name` could have given this in some process."""
    return isinstance(name, str) and _NAME.fullmatch(name) is not None


def remove_abandoned(filesystem: AbstractFileSystem, folder: str) -> None:
    """Remove the partial files whose writer has ended. Of a writer on another machine only the file's age can tell."""
    for found in filter(None, map(_NAME.fullmatch, storage.names_in(filesystem, folder))):
        path = posixpath.join(folder, found[0])
        with suppress(OSError, NotImplementedError):
            if found["machine"] == _machine():
                is_abandoned = _has_ended(int(found["process"]))
            else:
                # In an object store, a folder has no time of its own.
                times = [filesystem.modified(each).timestamp() for each in filesystem.find(path) or [path]]
                is_abandoned = time.time() - max(times) > _ABANDONED_AFTER_SECONDS
            if is_abandoned:
                storage.remove_tree(filesystem, path)


def _machine() -> str:
    """Equal where process ids mean the same. Containers may share a host name, and yet not see each other's."""
    facts = [socket.gethostname()]
    with suppress(OSError):
        facts += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
    return blake3(repr(facts).encode()).hexdigest(8)


def _has_ended(process: int) -> bool:
    if os.name == "posix":  # elsewhere there is no harmless signal
        try:
            os.kill(process, 0)
        except ProcessLookupError:
            return True
    return False
