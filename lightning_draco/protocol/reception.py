"""What a rank answers at its door to a process that wants a place. Nothing is decided here: the muster votes."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from lightning_draco.protocol.attendance import Attendance
from lightning_draco.protocol.keys import printable
from lightning_draco.protocol.places import Place, pack, unpack
from lightning_draco.transport.transport import Transport

# An applicant asks several times a second.
_FRESH_SECONDS = 5.0
_LINGER_SECONDS = 2.0


class Opening(NamedTuple):
    """A fit that takes ranks back.

    Attributes:
        run: Its number.
        facts: What an applicant must have in common with the job.
        counts_hosts: Whether a host may serve only one lane.
        directory: What a new process needs for its set-up, or else the reason why none can join.
        on_news: Is called, in the door's thread, when there is a new application.
    """

    run: int
    facts: Mapping[str, str]
    counts_hosts: bool
    directory: dict[str, Any] | str
    on_news: Callable[[], None]


class Reception:
    """Each answer is a word and its detail. Honest members give the same, and an applicant believes only a quorum.

    Attributes:
        places: The process that has, or last had, each place.
    """

    def __init__(self, transport: Transport, attendance: Attendance) -> None:
        self.places: list[Place] = []
        self._transport = transport
        self._attendance = attendance
        self._lock = threading.Lock()
        self._opening: Opening | None = None
        self._last_run = 0
        self._applications: dict[int, tuple[bytes, float]] = {}
        self._tickets: dict[int, tuple[bytes, bytes]] = {}
        self._untold: set[int] = set()

    def open(self, opening: Opening) -> None:
        """Take applications."""
        self._opening = opening

    def close(self) -> None:
        """The fit is over."""
        attendance = self._attendance
        with self._lock:
            if self._opening is not None:
                self._last_run, self._opening = self._opening.run, None
                group = attendance.layout.group_of(attendance.rank).members
                alive = (rank for rank in group if attendance.reasons.get(rank, "raised") == "raised")
                self._untold = {*self._fresh(), *attendance.absent.intersection(alive)}

    def linger(self) -> None:
        """Before the process ends: let the ranks that wait hear how the job ended."""
        deadline = time.monotonic() + _LINGER_SECONDS
        while self._untold and not self._attendance.is_out and time.monotonic() < deadline:
            time.sleep(0.02)

    def applications(self) -> dict[int, bytes]:
        """Those for places that are empty."""
        with self._lock:
            return {rank: each for rank, each in self._fresh().items() if rank in self._attendance.absent}

    def admit(self, admitted: Mapping[int, Place], key: bytes) -> None:
        """Tell the applicants that they are in, and under which ``key`` the state is lent."""
        ticket = pack("admitted", (key, [place.pack() for place in self.places], sorted(self._attendance.absent)))
        with self._lock:
            for rank, place in admitted.items():
                self._tickets[rank] = place.pack(), ticket
                self._applications.pop(rank, None)

    def serves_another_lane(self, rank: int, host: str) -> bool:
        """Whether ``host`` would get a second vote by taking the place of ``rank``."""
        layout, lane = self._attendance.layout, self._attendance.layout.lane_of(rank)
        if self._opening is None or not self._opening.counts_hosts or lane is None or host == self.places[rank].host:
            return False
        others = (other for index, ranks in enumerate(layout.lanes) if index != lane for other in ranks)
        return any(self.places[other].host == host for other in others)

    def answer(self, request: bytes) -> bytes:
        """A request without an application asks for the directory."""
        rank, run, application, facts = unpack(request)
        if not self.places:
            return pack("early", None)
        if rank not in range(len(self.places)):
            return pack("refused", f"The job has {len(self.places)} ranks.")
        with self._lock:
            admitted, ticket = self._tickets.get(rank, (b"", b""))
            return ticket if application == admitted else pack(*self._answer(rank, run, application, facts))

    def _answer(self, rank: int, run: int | None, application: Any, facts: Any) -> tuple[str, Any]:
        opening, attendance = self._opening, self._attendance
        if (farewell := self._transport.farewell) is not None:
            self._untold.discard(rank)
            return "stopped", printable(farewell[1:].decode(errors="replace"))
        if attendance.is_out or attendance.is_apart:
            return "out", None
        if opening is None or (run is not None and run <= self._last_run):
            self._untold.discard(rank)
            return ("over", sorted(attendance.absent)) if self._last_run else ("early", None)
        if not (rank in attendance.absent or self._transport.gone([rank]) or self._transport.silent([rank])):
            return "taken", self.places[rank].host
        doors = [place.door for place in self.places]
        if application is None:
            is_open = isinstance(opening.directory, dict)
            hosts = [place.host for place in self.places]
            return ("directory", (opening.directory, hosts, doors)) if is_open else ("refused", opening.directory)
        if (place := Place.unpack(application)) is None or (run, facts) != (opening.run, opening.facts):
            return "refused", "Its settings differ from the job's."
        if self.serves_another_lane(rank, place.host):
            return "refused", f"Its host, {place.host}, already serves another lane, and would have two votes."
        is_new = rank not in self._fresh()
        # Of two processes that want one place, the first keeps its turn.
        if is_new or self._applications[rank][0] == application:
            self._applications[rank] = application, time.monotonic()
        if is_new:
            opening.on_news()
        return "waiting", doors

    def _fresh(self) -> dict[int, bytes]:
        oldest = time.monotonic() - _FRESH_SECONDS
        return {rank: each for rank, (each, when) in sorted(self._applications.items()) if when > oldest}
