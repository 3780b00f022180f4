"""Keeps a forked child, such as a loader's worker, from holding a dead rank's ports open.

Peers would take the rank for alive until the child has ended too, which takes torch's workers five seconds.
"""

import os
import socket
from contextlib import suppress

from lightning_draco.transport.address import split_endpoint

_ports: set[int] = set()


def keep_from_children(endpoint: str) -> None:
    """This process listens at ``endpoint``."""
    _ports.add(split_endpoint(endpoint)[1])


def release(endpoint: str) -> None:
    """It no longer does."""
    _ports.discard(split_endpoint(endpoint)[1])


def _drop_sockets() -> None:
    """ZeroMQ doesn't tell its descriptors. Their numbers stay taken, in case it ever closes them here."""
    if not _ports:
        return
    with suppress(OSError), open(os.devnull) as nothing:
        for descriptor in map(int, os.listdir("/dev/fd")):
            if _port_of(descriptor) in _ports:
                os.dup2(nothing.fileno(), descriptor, inheritable=False)
    _ports.clear()


def _port_of(descriptor: int) -> int | None:
    # Under a default timeout, Python would make the socket non-blocking, and the parent's with it.
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(None)
    try:
        borrowed = socket.socket(fileno=descriptor)
    except OSError:
        return None
    finally:
        socket.setdefaulttimeout(timeout)
    try:
        is_tcp = borrowed.family in (socket.AF_INET, socket.AF_INET6) and borrowed.type == socket.SOCK_STREAM
        return borrowed.getsockname()[1] if is_tcp else None
    finally:
        borrowed.detach()


os.register_at_fork(after_in_child=_drop_sockets)
