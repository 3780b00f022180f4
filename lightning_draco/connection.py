"""A process's links and process groups. They outlive a run, so that later runs and calls after ``fit`` share them."""

import json
import os
import time
from collections.abc import Sequence
from datetime import timedelta
from functools import partial
from multiprocessing.util import Finalize

import torch
import torch.distributed as dist

from lightning_draco.compat.torch_internals import new_group
from lightning_draco.digest.payload import Payload, as_tensor
from lightning_draco.errors import DracoError
from lightning_draco.protocol.handshake import Card, Swap, swap_alike, swap_cards
from lightning_draco.reducers.lane import LaneGroups
from lightning_draco.transport.address import Contact
from lightning_draco.transport.transport import Transport
from lightning_draco.transport.zeromq import ZeroMQLinks

_CONTACT_BYTES = 512
# A back end's own timeout closes the group without a word of who was late, so ours must come first.
_GRACE = timedelta(minutes=1)


class Connection:
    """Made by all ranks together.

    Attributes:
        name: The same on all ranks.
        transport: The links.
        runs: How many runs have used it.
    """

    def __init__(self, swap: Swap) -> None:
        links = ZeroMQLinks(dist.get_rank())
        # Unlike `atexit`, this also runs in a forked rank, and never in a rank's own children.
        self.close = Finalize(None, links.close, exitpriority=0)
        table = swap_alike(swap, json.dumps(links.contact).encode().ljust(_CONTACT_BYTES))
        links.admit(_read_contacts(table))
        self.name = Payload(table).claim.digest.hex()
        self.transport = Transport(links)
        self.runs = 0
        self._swap = swap
        self._lanes: dict[object, list[LaneGroups]] = {}

    def lane_groups(self, lanes: Sequence[Sequence[int]], timeout: timedelta) -> list[LaneGroups]:
        """Each lane's process groups. torch has all ranks make every group, though only its members take part in it."""
        backend, key = dist.get_backend(), (tuple(lanes), timeout)
        if key not in self._lanes:
            for_bytes = [new_group(lane, "gloo", timeout + _GRACE) for lane in lanes]
            for_sums = (
                for_bytes if backend == "gloo" else [new_group(lane, backend, timeout + _GRACE) for lane in lanes]
            )
            # Members find each other through a store in rank 0's process, so that must not end before all have.
            self._swap(b"\0")
            self._lanes[key] = list(map(LaneGroups, for_bytes, for_sums))
        return self._lanes[key]


class _Process:
    """What this process keeps for as long as its default process group lasts."""

    def __init__(self, timeout: timedelta) -> None:
        self.owner = (os.getpid(), dist.group.WORLD)
        self.set_up_group = new_group(range(dist.get_world_size()), "gloo", timeout)
        self.connection: Connection | None = None


_process: _Process | None = None


def has_met() -> bool:
    """Whether an earlier run has used the present default process group."""
    return _process is not None and _process.owner == (os.getpid(), dist.group.WORLD)


def connect(own: Card, timeout: timedelta) -> tuple[Connection, list[Card]]:
    """Meet all ranks, and return the connection and their cards. It is made anew if any rank has stopped using it.

    This is the only traffic of ours that goes from every rank to every other.
    """
    global _process
    if _process is None or not has_met():
        if _process is not None and _process.connection is not None:
            _retire(_process.connection)
        _process = _Process(timeout)
    swap, old = partial(_swap, _process.set_up_group, timeout), _process.connection
    name = "" if old is None or old.transport.farewell is not None else old.name
    cards = swap_cards(swap, own._replace(connection=name))
    if _process.connection is None or not name or any(card.connection != name for card in cards):
        if old is not None:
            _retire(old)
        _process.connection = Connection(swap)
    _process.connection.runs += 1
    return _process.connection, cards


def _retire(connection: Connection) -> None:
    if connection.close.still_active() and connection.transport.farewell is None:
        connection.transport.farewell = b" The ranks have met anew for another run."
    connection.close()


def _read_contacts(table: Sequence[bytes]) -> list[Contact]:
    contacts = []
    for rank, entry in enumerate(table):
        try:
            contact = Contact(*map(str, json.loads(entry)))
        except (ValueError, TypeError):
            contact = Contact("", "", "", "")
        if not contact.is_valid:
            raise DracoError(f"Rank {rank} sent an unreadable address at set-up. Check its host.")
        contacts.append(contact)
    if len({contact.key for contact in contacts}) < len(contacts):
        raise DracoError("Two ranks gave the same key at set-up, so one of them is faulty.")
    return contacts


def _swap(group: dist.ProcessGroup, timeout: timedelta, data: bytes) -> list[bytes]:
    """Rank by rank, since a collective would relay the bytes, and wouldn't say who is missing."""
    rank, size = dist.get_rank(), dist.get_world_size()
    table = torch.zeros(size, len(data), dtype=torch.uint8, device="cpu")
    table[rank] = as_tensor(data)
    peer, peers, pending = rank, [peer for peer in range(size) if peer != rank], []
    deadline = time.monotonic() + timeout.total_seconds()
    try:
        for peer in peers:
            pending += [(peer, group.recv([table[peer]], peer, 0)), (peer, group.send([table[rank]], peer, 0))]
        for peer, work in pending:  # noqa: B007 (the error below names the peer)
            work.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.1)))
    except RuntimeError as error:
        raise DracoError(
            f"Rank {rank} waited for rank {peer} at set-up, and lost the connection or heard nothing within the timeout"
            f" of {timeout}. Look there for a crash, a hang or an error of its own."
        ) from error
    return [row.tobytes() for row in table.numpy()]
