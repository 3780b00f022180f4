"""What a rank knows about faults: what it saw itself, and what enough others say that they saw."""

import logging
from collections import deque
from collections.abc import Iterable, Mapping

from lightning_draco.exchange.channel import Channel
from lightning_draco.exchange.envelope import MAX_TESTIMONY
from lightning_draco.exchange.layout import Layout
from lightning_draco.probes import Fault, Probes

log = logging.getLogger("lightning_draco")

# Testimony follows its fault by one exchange, so older faults need no remembering.
_REMEMBERED_STEPS = 64

_DEEDS = {
    "gradient": "sent a wrong gradient",
    "protocol": "sent a wrong message",
    "metrics": "sent a wrong metric or decision",
    "state": "held wrong state, and was sent the right one",
}


class Ledger:
    """Reports a fault on this rank's own evidence, or on the word of ``max_adversaries + 1`` fault domains."""

    def __init__(self, channel: Channel, layout: Layout, max_adversaries: int, probes: Probes) -> None:
        self._channel = channel
        self._layout = layout
        self._max_adversaries = max_adversaries
        self._probes = probes
        self._proven: set[Fault] = set()
        self._untold: deque[Fault] = deque(maxlen=MAX_TESTIMONY)
        self._logged: set[tuple[int, bool]] = set()

    def witness(self, fault: Fault) -> None:
        """Record this rank's own evidence."""
        if fault not in self._untold:
            self._untold.append(fault)
        self._prove(fault)

    def testify(self) -> tuple[Fault, ...]:
        """Take what goes into the next envelope: the latest faults, which the other witnesses are telling too."""
        testimony = tuple(self._untold)
        self._untold.clear()
        return testimony

    def hear(self, testimonies: Mapping[int, Iterable[Fault]], step: int) -> None:
        """Weigh what the ranks said in one meeting.

        Accusations don't add up over meetings: ranks that are faulty one after another could frame an honest one.
        """
        witnesses: dict[Fault, list[int]] = {}
        for witness, testimony in testimonies.items():
            for fault in testimony:
                witnesses.setdefault(fault, []).append(witness)
        for fault, ranks in witnesses.items():
            limit = len(self._layout.lanes) if fault.kind == "lane" else self._layout.world_size
            is_possible = fault.rank < limit and 0 <= step - fault.step < _REMEMBERED_STEPS
            if is_possible and self._layout.count_domains(ranks) > self._max_adversaries:
                self._prove(fault)

    def describe(self, fault: Fault) -> str:
        """One sentence about a fault."""
        if fault.kind == "lane":
            members = self._channel.name(self._layout.lanes[fault.rank])
            return f"At step {fault.step}, the sum of lane {fault.rank} was wrong. The lane holds {members}."
        return f"At step {fault.step}, {self._channel.name([fault.rank])} {_DEEDS[fault.kind]}."

    def _prove(self, fault: Fault) -> None:
        if fault in self._proven:
            return
        self._proven = {old for old in self._proven if fault.step - old.step <= _REMEMBERED_STEPS} | {fault}
        for listener in self._probes.listeners:
            listener(fault)
        rank, culprit = self._channel.rank, (fault.rank, fault.kind == "lane")
        if rank == 0:
            loud = not self._probes.listeners  # a listener makes the report
        else:
            # All ranks see most faults. The culprit's group is enough to expose a rank 0 that keeps quiet.
            loud = fault.kind != "lane" and fault.rank != rank and fault.rank in self._layout.group_of(rank).members
        level = logging.WARNING if loud and culprit not in self._logged else logging.DEBUG
        self._logged.add(culprit)
        log.log(level, "[rank: %d] DRACO: %s", rank, self.describe(fault))
