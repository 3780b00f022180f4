"""How the ranks meet for a run."""

import json
import os
import time
from collections.abc import Sequence
from datetime import timedelta
from enum import IntFlag
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from blake3 import blake3

from lightning_draco.compat import process_groups
from lightning_draco.compat.torch_internals import new_group
from lightning_draco.connection.arrival import Arrival
from lightning_draco.connection.connection import Connection
from lightning_draco.connection.entrance import Entrance
from lightning_draco.digest.payload import Payload, as_tensor
from lightning_draco.errors import DracoError
from lightning_draco.protocol.attendance import Attendance
from lightning_draco.protocol.handshake import Card, Swap, as_text, require_equal_facts, swap_alike, swap_cards
from lightning_draco.protocol.job_file import JobFile
from lightning_draco.protocol.journal import Journal, Page
from lightning_draco.protocol.layout import Layout
from lightning_draco.protocol.places import Place
from lightning_draco.protocol.roster import Device
from lightning_draco.reducers.lane import LaneGroups
from lightning_draco.transport.address import Contact
from lightning_draco.transport.frames import Cause, Missing
from lightning_draco.transport.zeromq import ZeroMQLinks

_CONTACT_BYTES = 512


class _Roll(IntFlag):
    """What has become of the ranks since the last run."""

    BROKEN = 1
    STOPPED = 2


class _Process:
    """What this process keeps for as long as its default process group lasts."""

    def __init__(self, set_up_group: dist.ProcessGroup | None) -> None:
        self.owner = (os.getpid(), dist.group.WORLD)
        self.set_up_group = set_up_group
        self.connection: Connection | None = None
        self.arrival: Arrival | None = None


_process: _Process | None = None


def has_met() -> bool:
    """Whether an earlier run has used the present default process group."""
    return _process is not None and _process.owner == (os.getpid(), dist.group.WORLD)


def has_ever_met() -> bool:
    """Whether this process has been part of a job, under any process group."""
    return _process is not None and _process.owner[0] == os.getpid()


def present_attendance() -> Attendance | None:
    """Who is absent from this process's job, if it survives losses."""
    connection = _process.connection if _process is not None and has_ever_met() else None
    return None if connection is None or connection.entrance is None else connection.attendance


def arrive(arrival: Arrival, rank: int, backend: str) -> None:
    """Make this process one that joins a running job. It will never be in a process group with all ranks."""
    global _process
    process_groups.stand_in_for_world(rank, len(arrival.directory.hosts), backend)
    _process = _Process(None)
    _process.arrival = arrival


def arrival_of_process() -> Arrival | None:
    """What this process found, if it is joining or has joined a running job."""
    return _process.arrival if _process is not None and has_met() else None


def connect(own: Card, timeout: timedelta) -> tuple[Connection, list[Card]]:
    """Meet all ranks, and return the connection and their cards. It is made anew if any rank has stopped using it.

    This is the only traffic of ours that goes from every rank to every other.
    """
    global _process
    if _process is None or not has_met():
        if _process is not None and _process.connection is not None:
            _retire(_process.connection)
        _process = _Process(new_group(range(dist.get_world_size()), "gloo", timeout))
    swap, old = partial(_swap, _process.set_up_group, timeout), _process.connection
    if _process.arrival is not None and old is None:
        connection = _connect_late(_process.arrival, own, swap)
    elif old is not None and _goes_on_apart(old, timeout):
        connection = old
    else:
        connection = _meet_all(old, own, swap)
    _process.connection = connection
    connection.runs += 1
    if _process.arrival is not None and connection.runs == (opening := _process.arrival.directory.opening)["run"]:
        job = [card._replace(facts=opening["facts"]) for card in connection.cards]
        job[connection.transport.rank] = own._replace(facts=as_text(own.facts))
        require_equal_facts(job)
    return connection, connection.cards


def take_empty_place(connection: Connection, arrival: Arrival, layout: Layout, file: JobFile) -> None:
    """Give a process that joins what the others got when they met. It is out until it has been admitted."""
    rank, (_, hosts, doors) = connection.transport.rank, arrival.directory
    connection.attendance = attendance = Attendance(layout, rank)
    attendance.is_new = attendance.is_apart = True
    attendance.set_absent(attendance.unit_of(rank))
    connection.entrance = Entrance(connection.transport, attendance, file, arrival.secret, connection.cards[rank])
    places = [Place(Contact("", "", "", ""), host, Device(), door) for host, door in zip(hosts, doors, strict=True)]
    connection.entrance.take_places(dict(enumerate(places)))
    connection.own_lane = LaneGroups(dist.group.WORLD, dist.group.WORLD)  # type: ignore[arg-type]


def _meet_all(old: Connection | None, own: Card, swap: Swap) -> Connection:
    name = "" if old is None or old.transport.farewell is not None else old.name
    cards = swap_cards(swap, own._replace(connection=name))
    if old is not None and not (name and all(card.connection == name for card in cards)):
        _retire(old)
        old = None
    connection = old or _connect_anew(swap)
    connection.cards = cards
    return connection


def _connect_anew(swap: Swap) -> Connection:
    links = ZeroMQLinks(dist.get_rank())
    try:
        table = swap_alike(swap, json.dumps(links.contact).encode().ljust(_CONTACT_BYTES))
        links.admit(contacts := _read_contacts(table))
    except BaseException:
        links.close()
        raise
    # The table has each rank's password, so no outsider knows it.
    secret = blake3(b"".join(table), derive_key_context="lightning-draco job").digest()
    return Connection(links, Payload(table).claim.digest.hex(), secret, contacts, swap)


def _connect_late(arrival: Arrival, own: Card, swap: Swap) -> Connection:
    opening, hosts, _ = arrival.directory
    connection = Connection(ZeroMQLinks(dist.get_rank()), "", arrival.secret, [], swap)
    connection.cards = [Card(node, host, {}) for node, host in zip(opening["nodes"], hosts, strict=True)]
    connection.cards[dist.get_rank()] = own._replace(node=opening["nodes"][dist.get_rank()])
    connection.journal = Journal(Page(opening["journal"]))
    return connection


def _goes_on_apart(connection: Connection, timeout: timedelta) -> bool:
    """Whether a rank has been lost, so that the run must do without a meeting of all. The links tell."""
    attendance, transport = connection.attendance, connection.transport
    if attendance is None or connection.entrance is None:
        return False
    if attendance.is_new:
        return True
    roll = _Roll(_Roll.BROKEN * attendance.is_broken)
    if transport.farewell is not None or attendance.is_out:
        roll |= _Roll.STOPPED
    for name, peers in () if _Roll.STOPPED in roll else attendance.layout.ways_to_all(attendance.rank).items():
        transport.post(key := f"roll after run {connection.runs}, {name}".encode(), bytes([roll]))
        for reply in transport.ask(key, attendance.present(peers), timeout.total_seconds()).values():
            if not isinstance(reply, Missing):
                roll |= _Roll(sum(reply[:1]) & (_Roll.BROKEN | _Roll.STOPPED))
            else:
                roll |= _Roll.BROKEN if attendance.goes_on and reply.cause is not Cause.STOPPED else _Roll.STOPPED
    if _Roll.STOPPED in roll and attendance.is_broken:
        if arrival_of_process() is not None or set(attendance.reasons.values()) - {"raised"}:
            raise DracoError(
                "The job has stopped, and the ranks can't meet anew, since one of them was lost. Start the job again,"
                " from the last checkpoint."
            )
        # As after an exception on one shard: all processes may be alive, though some have hung up.
        _retire(connection)
    attendance.is_broken = roll == _Roll.BROKEN
    return attendance.is_broken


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


def _swap(group: Any, timeout: timedelta, data: bytes) -> list[bytes]:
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
