"""All present ranks learn, from a vote, who was lost and who comes back. It is held only when something has changed."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_args

from lightning_draco.connection.entrance import Entrance
from lightning_draco.protocol.attendance import Attendance, Reason
from lightning_draco.protocol.keys import Key, Keys
from lightning_draco.protocol.layout import Group
from lightning_draco.protocol.places import Place
from lightning_draco.protocol.signals import Signal, Signals
from lightning_draco.protocol.tally import Agreed, has_quorum, tally
from lightning_draco.protocol.values import Values
from lightning_draco.report.reporter import Reporter
from lightning_draco.transport.transport import Transport

log = logging.getLogger("lightning_draco")

_PUT_OFF = (
    "A lane is ready, and comes back once its loaders can be put where the others' are: at the next optimizer step, or,"
    " if a loader or its dataset keeps state or a generator of its own, at the next epoch. With such a generator in"
    " `persistent_workers`, or once an epoch's first hooks have synced over 16 MB, it never can."
)


class Muster:
    """Only a rank's own group sees it fail or apply. Each member says what it has seen, and a quorum of them counts.

    Attributes:
        reported: The ranks whose loss is an event already, and whose return isn't yet.
        admitted: The step at which each rank was let in since the last muster. The next tells whether it has stayed.
    """

    def __init__(
        self,
        entrance: Entrance,
        transport: Transport,
        attendance: Attendance,
        values: Values,
        keys: Keys,
        signals: Signals,
        reporter: Reporter,
    ) -> None:
        self.reported = set(attendance.absent)
        self.admitted: dict[int, int] = {}
        self._entrance = entrance
        self._transport = transport
        self._attendance = attendance
        self._values = values
        self._keys = keys
        self._signals = signals
        self._reporter = reporter
        self._steps = dict.fromkeys(self.reported, 0)
        self._is_due = self._is_put_off = False

    def note_change(self) -> None:
        """Call for a muster if this rank has just seen a loss."""
        absent, step = self._attendance.absent, self._keys.place()[1]
        if not absent <= self._steps.keys():
            self._signals.receive(Signal.MUSTER)
        self._steps = {rank: self._steps.get(rank, step) for rank in absent}

    def note_application(self) -> None:
        """Call for a muster, from the door's thread."""
        self._signals.receive(Signal.MUSTER)

    def call(self) -> None:
        """All ranks have heard that one is called for."""
        self._is_due = True

    def export(self) -> Any:
        """What a rank that comes back must know."""
        return sorted(self.reported), dict(sorted(self.admitted.items()))

    def adopt(self, exported: Any) -> None:
        """This rank has come back, at a muster."""
        self.reported, self.admitted = set(exported[0]), exported[1]
        self._is_due = self._is_put_off = False
        self._steps = dict.fromkeys(self._attendance.absent, self._keys.place()[1])
        self._signals.forget(Signal.MUSTER)
        self._reporter.note_own_return()

    def hold_if_due(self, can_admit: Callable[[], bool]) -> dict[int, Place]:
        """Between two batches. Returns the applicants that are to be admitted now, if any."""
        if not (self._is_due or (self._is_put_off and can_admit())):
            return {}
        complete = self.hold()
        was_put_off, self._is_due, self._is_put_off = self._is_put_off, False, bool(complete) and not can_admit()
        if self._is_put_off and not was_put_off and self._attendance.is_lead:
            log.warning("[rank: %d] DRACO: %s", self._attendance.rank, _PUT_OFF)
        return {} if self._is_put_off else complete

    def hold(self) -> dict[int, Place]:
        """Report the losses, and return the applicants of the lanes whose places would all be filled."""
        attendance, reception = self._attendance, self._entrance.reception
        seen = dict.fromkeys(sorted(attendance.absent), "") | attendance.reasons
        rows = self._values.words("muster", (seen, reception.applications()))
        applicants: dict[int, Place] = {}
        for group, row in zip(attendance.layout.groups, rows, strict=True):
            for rank in group.members:
                said = _said(row, 0, rank)
                reasons = [reason for reason in said if reason in get_args(Reason)]
                has_failed = has_quorum((word in reasons for word in said), group.quorum)
                is_absent = has_quorum((True for _ in said), group.quorum)
                # One that left again at once, as for lack of a quorum for the state, was never back.
                if (step := self.admitted.pop(rank, None)) is not None and (has_failed or not is_absent):
                    self.reported.discard(rank)
                    self._reporter.record_return(rank, step)
                elif step is not None and attendance.is_lead:
                    log.warning("[rank: %d] DRACO: rank %d couldn't come back. See its log.", attendance.rank, rank)
                if has_failed and rank not in self.reported:
                    self.reported.add(rank)
                    step = self._steps.get(rank, self._keys.place()[1])
                    self._reporter.record_loss(rank, step, _agreed_reason(reasons, group))
                if (place := _agreed_place(_said(row, 1, rank), group)) is not None:
                    applicants[rank] = place
        return self._complete(applicants)

    def admit(self, admitted: Mapping[int, Place]) -> Key:
        """Give the applicants their places, and return the key under which they will ask for the state."""
        self._entrance.give_places(admitted)
        # No applicant may turn to a rank that doesn't know its key yet: ZeroMQ wouldn't try again.
        self._values.barrier("admission")
        self._transport.readmit(admitted)
        self.admitted = dict.fromkeys(admitted, self._keys.place()[1])
        self._signals.receive(Signal.MUSTER)
        self._attendance.set_absent(self._attendance.absent - admitted.keys())
        key = self._keys.latest.then("state")
        self._entrance.reception.admit(admitted, key.pack())
        return key

    def _complete(self, applicants: Mapping[int, Place]) -> dict[int, Place]:
        reception, admitted = self._entrance.reception, dict[int, Place]()
        keys = {place.contact.key for place in reception.places}
        for unit in dict.fromkeys(map(self._attendance.unit_of, applicants)):
            places = {rank: applicants[rank] for rank in unit if rank in applicants}
            own_keys = {place.contact.key for place in places.values()}
            # A second lane waits its turn, so that no new host gets a place in both.
            new_hosts = {place.host for rank, place in admitted.items() if place.host != reception.places[rank].host}
            if len(own_keys - keys) == len(unit) and new_hosts.isdisjoint(place.host for place in places.values()):
                admitted |= places
                keys |= own_keys
        return admitted


def _said(row: Sequence[Any], part: int, rank: int) -> list[Any]:
    """What each of a group's voters says of ``rank``. Any of them may be a liar's words."""
    parts = (word[part] for word in row if isinstance(word, tuple) and len(word) == 2)
    return [each[rank] for each in parts if isinstance(each, dict) and isinstance(each.get(rank), str | bytes)]


def _agreed_reason(reasons: Sequence[Reason], group: Group) -> Reason:
    """All but lateness put the host on the list to drain, and so need a quorum among them."""
    grave = [reason for reason in reasons if reason != "late"]
    return max(grave, key=grave.count) if has_quorum((True for _ in grave), group.quorum) else "late"


def _agreed_place(applications: Sequence[Any], group: Group) -> Place | None:
    agreed = tally(applications, group.quorum)
    return Place.unpack(agreed.value) if isinstance(agreed, Agreed) else None
