"""The time that some bytes take over the package's links, with no training, voting or hashing around it."""

import multiprocessing
import time
from contextlib import closing
from multiprocessing.connection import Connection

from benchmarks.launch import JobFailed
from benchmarks.losses.job import TIMEOUT_SECONDS
from lightning_draco.transport.transport import Transport
from lightning_draco.transport.zeromq import ZeroMQLinks

_KEY, _GREETING, _STATE = b"transfer", b"greeting", b"state"
_LENDER, _TAKER = 0, 1


def time_transfers(size: int, repeats: int) -> list[float]:
    """Return the seconds that each fetch of ``size`` bytes from another process takes, into newly allocated memory."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    lender = context.Process(target=_lend, args=(theirs, size))
    lender.start()
    theirs.close()
    try:
        with closing(ZeroMQLinks(_TAKER)) as links:
            ours.send(links.contact)
            links.admit([ours.recv(), links.contact])
            transport = Transport(links)
            _time_fetch(transport, _GREETING, 1)  # opens the connections
            return [_time_fetch(transport, _STATE, size) for _ in range(repeats)]
    finally:
        lender.kill()
        lender.join()


def _time_fetch(transport: Transport, name: bytes, size: int) -> float:
    start = time.monotonic()
    if (missing := transport.fetch(_KEY, _LENDER, name, memoryview(bytearray(size)), TIMEOUT_SECONDS)) is not None:
        raise JobFailed(f"The transfer of {size:,} bytes failed: {missing}.")
    return time.monotonic() - start


def _lend(pipe: Connection, size: int) -> None:
    state, links = memoryview(b"\1" * size), ZeroMQLinks(_LENDER)
    links.admit([links.contact, pipe.recv()])
    with Transport(links).lending(_KEY, {_GREETING: lambda: state[:1], _STATE: lambda: state}):
        pipe.send(links.contact)
        time.sleep(TIMEOUT_SECONDS)  # The links' thread serves the bytes.
