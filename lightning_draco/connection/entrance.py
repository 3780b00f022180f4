"""The way back into a running job, for a rank that is out, and for the ranks that let it in."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from datetime import timedelta
from typing import cast

import torch.distributed as dist

from lightning_draco.compat import process_groups
from lightning_draco.connection.store import LinkStore
from lightning_draco.protocol.attendance import Attendance
from lightning_draco.protocol.handshake import Card
from lightning_draco.protocol.job_file import JobFile
from lightning_draco.protocol.places import Place
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.reception import Opening, Reception
from lightning_draco.protocol.roster import Roster
from lightning_draco.protocol.visit import Over, Ticket, Visit
from lightning_draco.reducers import nccl
from lightning_draco.reducers.lane import GRACE, LaneGroups
from lightning_draco.transport.door import Door
from lightning_draco.transport.transport import Transport
from lightning_draco.transport.zeromq import ZeroMQLinks

# For lane-mates that have just heard from each other. With NCCL, the first sum does the rest.
_MEETING = timedelta(minutes=1)


class Entrance:
    """Knows which process has each place.

    Attributes:
        door: This rank's.
        reception: Answers there.
        roster: Follows the places.
        has_quit: Whether this process is ending by its own choice in the middle of a fit.
    """

    def __init__(self, transport: Transport, attendance: Attendance, file: JobFile, secret: bytes, own: Card) -> None:
        self.reception = Reception(transport, attendance)
        self.roster = Roster(attendance.rank, [])
        self.has_quit = False
        self._transport = transport
        self._attendance = attendance
        self._file = file
        self._secret = secret
        self._own = own
        self._store: dist.Store | None = None
        try:
            self.door = Door(secret, file.door_port)
        except ValueError:
            self.door = Door(secret, None)
            warnings.warn(
                f"Rank {attendance.rank} can't listen at port {file.door_port}, so a rank that is started again won't"
                " find it by `DRACO_PEERS`. Choose free ports there, as `host:port`.",
                stacklevel=2,
            )
        self.door.answer = self.reception.answer

    def take_places(self, places: Mapping[int, Place]) -> None:
        """Note who has these places now, also in the job's file."""
        known = dict(enumerate(self.reception.places)) | dict(places)
        self.reception.places = [known[rank] for rank in range(len(known))]
        self.roster.hosts[:] = [place.host for place in self.reception.places]
        self.roster.devices[:] = [place.device for place in self.reception.places]
        self._file.write(self._secret, self._attendance.layout, [place.door for place in self.reception.places])

    def give_places(self, admitted: Mapping[int, Place]) -> None:
        """Let the links hear the processes that were ``admitted``."""
        self._links.replace({rank: place.contact for rank, place in admitted.items()})
        self.take_places(admitted)

    def apply(self, fit: Opening, *, applies: bool, seconds: float, look_up: Callable[[], None]) -> Ticket | Over:
        """Ask for this rank's place with new keys, so that nothing of its earlier links counts. See `Visit.apply`."""
        rank, layout = self._attendance.rank, self._attendance.layout
        self._links.close()
        # They are started with the ticket, and until then a peer's first words wait.
        self._transport.links = links = ZeroMQLinks(rank)
        place = Place(links.contact, self._own.host, self._own.device, self.door.endpoint)
        group = layout.group_of(rank)
        others = group.voters_besides(rank)
        doors = [[self.reception.places[voter].door] for voter in others]
        with closing(Visit(self._secret, rank, doors, group.quorum)) as visit:
            return visit.apply(fit.run, place if applies else None, fit.facts, others, seconds, look_up)

    def enter(self, ticket: Ticket) -> None:
        """Start the links with which this rank applied."""
        self._links.admit([place.contact for place in ticket.places])
        self._transport.start(self._links, ticket.absent)
        self.take_places(dict(enumerate(ticket.places)))
        self._attendance.reasons.clear()
        self._attendance.set_absent(ticket.absent)

    def remake_lane(self, presence: Presence) -> LaneGroups:
        """All ranks of a lane that has come back call this together. No other rank has a part in it."""
        rank, backend = self._attendance.rank, dist.get_backend()
        members = sorted(self._attendance.unit_of(rank))
        self._store = store = LinkStore(self._transport, presence, self._attendance.layout.lane_mates(rank))
        timeout = timedelta(seconds=presence.seconds)

        def meet(name: str) -> dist.ProcessGroup:
            return process_groups.meet_at(store, name, members.index(rank), len(members), _MEETING, timeout + GRACE)

        for_bytes = meet("gloo")
        with nccl.making_groups(nccl.OF_A_LANE):
            return LaneGroups(for_bytes, for_bytes if backend == "gloo" else meet(backend))

    def close(self) -> None:
        """This process is done with the job. The file stays if the others may not be."""
        attendance = self._attendance
        self.reception.linger()
        self.door.close()
        is_cut_off = self._transport.silent(attendance.layout.group_of(attendance.rank).voters)
        if not (attendance.is_out or attendance.is_apart or self.has_quit or is_cut_off):
            self._file.remove()

    @property
    def _links(self) -> ZeroMQLinks:
        return cast(ZeroMQLinks, self._transport.links)
