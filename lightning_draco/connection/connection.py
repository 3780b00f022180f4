"""What a process keeps from one run to the next."""

from collections.abc import Sequence
from datetime import timedelta
from multiprocessing.util import Finalize

import torch.distributed as dist

from lightning_draco.compat.torch_internals import new_group
from lightning_draco.connection.entrance import Entrance
from lightning_draco.errors import DracoError
from lightning_draco.protocol.attendance import Attendance
from lightning_draco.protocol.handshake import Card, Swap, swap_alike
from lightning_draco.protocol.job_file import JobFile
from lightning_draco.protocol.journal import Journal
from lightning_draco.protocol.layout import Layout
from lightning_draco.protocol.places import Place
from lightning_draco.reducers import nccl
from lightning_draco.reducers.lane import GRACE, LaneGroups
from lightning_draco.transport.address import Contact, is_endpoint
from lightning_draco.transport.transport import Transport
from lightning_draco.transport.zeromq import ZeroMQLinks

_ENDPOINT_BYTES = 128


class Connection:
    """Made by all ranks together, or by one that joins them later.

    Args:
        name: The same on all ranks.
        secret: The job's, unless the user gives one.
        contacts: Each rank's.
        swap: Reaches all ranks, while none has been absent.

    Attributes:
        transport: The links.
        runs: How many runs have used it.
        cards: What each rank said at the last meeting of all.
        attendance: Who is absent, once a run has laid the ranks out.
        entrance: Where ranks come back, once a run that survives losses has begun.
        journal: What a new process needs for its set-up.
        own_lane: The process groups of this rank's lane.
    """

    def __init__(self, links: ZeroMQLinks, name: str, secret: bytes, contacts: Sequence[Contact], swap: Swap) -> None:
        self.name = name
        self.transport = Transport(links)
        self.runs = 0
        self.cards: list[Card] = []
        self.attendance: Attendance | None = None
        self.entrance: Entrance | None = None
        self.journal = Journal()
        self.own_lane: LaneGroups | None = None
        # Unlike `atexit`, this also runs in a forked rank, and never in a rank's own children.
        self.close = Finalize(None, self._close, exitpriority=0)
        self._secret = secret
        self._contacts = contacts
        self._swap = swap
        self._lanes: dict[object, list[LaneGroups]] = {}

    def start_run(self, layout: Layout, file: JobFile | None) -> Attendance:
        """All ranks call this together. They pass a ``file`` if the run survives losses."""
        known = self.attendance
        if known is not None and known.layout == layout and file is not None and self.entrance is not None:
            return known
        if known is not None and known.is_broken:
            raise DracoError(
                "A rank has been lost in this job, so its later runs must have the same `DracoStrategy` options as that"
                " one. Start this run as a job of its own, from a checkpoint."
            )
        self.attendance = attendance = Attendance(layout, self.transport.rank)
        self.transport.heeds_silence = False
        if self.entrance is not None:
            self.entrance.close()
            self.entrance = None
        if file is not None:
            self._make_entrance(attendance, file)
        return attendance

    def lane_groups(self, lanes: Sequence[Sequence[int]], timeout: timedelta) -> list[LaneGroups]:
        """Each lane's process groups. torch has all ranks make every group, though only its members take part in it."""
        backend, key = dist.get_backend(), (tuple(lanes), timeout)
        if key not in self._lanes:
            for_bytes = for_sums = [new_group(lane, "gloo", timeout + GRACE) for lane in lanes]
            if backend != "gloo":
                with nccl.making_groups(nccl.OF_A_LANE):
                    for_sums = [new_group(lane, backend, timeout + GRACE) for lane in lanes]
            # Members find each other through a store in rank 0's process, so that must not end before all have.
            self._swap(b"\0")
            self._lanes[key] = list(map(LaneGroups, for_bytes, for_sums))
        return self._lanes[key]

    def _make_entrance(self, attendance: Attendance, file: JobFile) -> None:
        card = self.cards[attendance.rank]
        entrance = self.entrance = Entrance(self.transport, attendance, file, file.given_secret or self._secret, card)
        table = swap_alike(self._swap, entrance.door.endpoint.encode().ljust(_ENDPOINT_BYTES))
        doors = [entry.decode(errors="replace").strip() for entry in table]
        for rank in (rank for rank, door in enumerate(doors) if not is_endpoint(door)):
            raise DracoError(f"Rank {rank} sent an unreadable address at set-up. Check its host.")
        rows = zip(self._contacts, self.cards, doors, strict=True)
        entrance.take_places({rank: Place(to, card.host, card.device, at) for rank, (to, card, at) in enumerate(rows)})

    def _close(self) -> None:
        if self.entrance is not None:
            self.entrance.close()
        self.transport.links.close()
