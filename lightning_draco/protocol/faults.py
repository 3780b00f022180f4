"""What a rank knows about faults: what it saw itself, and what enough others say that they saw."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from inspect import ismethod
from weakref import WeakMethod

from lightning_draco.protocol.layout import Layout
from lightning_draco.protocol.messages import MAX_TESTIMONY, Evidence, Fault
from lightning_draco.protocol.tally import Agreed, tally

# Testimony follows its fault by one exchange, so older faults need no remembering.
_REMEMBERED_STEPS = 64


class FaultLog:
    """Reports a fault on this rank's own evidence, or on a quorum's word.

    Only a culprit's group sees its fault. The witnesses tell it in the next exchange, which takes it to all ranks.

    Attributes:
        has_alibi: Whether a wrong value may be a lane-mate's doing. It is then held against the lane.
    """

    def __init__(self, layout: Layout) -> None:
        self._listeners: list[Callable[[], Callable[[Fault], None] | None]] = []
        self._layout = layout
        self.has_alibi: Callable[[Fault], bool] = lambda fault: False
        self._proven: set[Fault] = set()
        self._untold: dict[Fault, None] = {}
        self._spoiled_lanes: set[Fault] = set()
        self._held: list[Fault] | None = None
        self._doubted: list[Fault] | None = None

    def add_listener(self, listener: Callable[[Fault], None]) -> None:
        """Have ``listener`` told of every proven fault, once.

        A method's object isn't kept alive by this, since the log outlasts a Trainer that the script has let go of.
        """
        self._listeners.append(WeakMethod(listener) if ismethod(listener) else lambda: listener)

    def witness(self, fault: Fault, *, is_own_doing: bool = False) -> None:
        """Record what this rank has seen itself. ``is_own_doing`` is for a value that no lane-mate can change."""
        if not is_own_doing and self.has_alibi(fault):
            fault = Fault(self._layout.lane_of(fault.rank) or 0, "lane", fault.step)
        if self._held is not None and fault.kind in ("gradient", "state"):
            self._held.append(fault)
            return
        if self._doubted is not None and fault.kind in ("metrics", "lane"):
            self._doubted.append(fault)
            return
        if len(self._untold) < MAX_TESTIMONY:
            self._untold[fault] = None
        if fault.kind == "lane":
            self._spoiled_lanes.add(fault)  # the next exchange may tell which of its ranks did it
        else:
            self._prove(fault)

    @contextmanager
    def awaiting_evidence(self) -> Iterator[dict[int, Evidence]]:
        """Hold back the wrong gradients and state seen inside the context, for the evidence that is put in, by rank.

        If a fault is seen twice, the sight that has evidence is the one reported.
        """
        held: list[Fault] = []
        evidence: dict[int, Evidence] = {}
        self._held = held
        try:
            yield evidence
        finally:
            self._held = None
            for fault in sorted(held, key=lambda fault: fault.evidence is None):
                self.witness(fault._replace(evidence=fault.evidence or evidence.get(fault.rank)), is_own_doing=True)

    @contextmanager
    def doubting(self) -> Iterator[list[Fault]]:
        """Hold back the outvoted values seen inside the context. Those that are still in the list at its end count."""
        doubted: list[Fault] = []
        self._doubted = doubted
        try:
            yield doubted
        finally:
            self._doubted = None
        for fault in doubted:
            self.witness(fault)

    def held_back(self) -> dict[int, int]:
        """The ranks whose faults await their evidence, each with the step."""
        return {fault.rank: fault.step for fault in self._held or ()}

    def drop_testimony(self) -> None:
        """What this rank saw before it was absent is of no use to its peers."""
        self._untold, self._spoiled_lanes = {}, set()

    def untold(self) -> tuple[Fault, ...]:
        """What this rank will tell its peers in the next exchange."""
        return tuple(self._untold)

    def take_testimony(self) -> tuple[Fault, ...]:
        """What this rank has seen since it last told its peers, with named ranks before lanes."""
        testimony, self._untold = self._untold, {}
        return tuple(sorted(testimony, key=lambda fault: fault.kind == "lane"))

    def hear(self, testimonies: Iterable[Collection[Fault]], quorum: int, step: int) -> list[Fault]:
        """Weigh what was said in one exchange, with one testimony for each fault domain or lane, and return the faults.

        Accusations don't add up over exchanges: ranks that are faulty one after another could frame an honest one.
        """
        told = [set(testimony) for testimony in testimonies]
        proven, self._spoiled_lanes = self._spoiled_lanes, set()
        if any(told):
            # A liar may have shown each witness other evidence, or wronged each in another way, which is a fault of
            # the kind "protocol" in itself.
            proven.update(_with_quorum(told, quorum))
            for blur in (_without_evidence, _without_kind):
                proven |= set(_with_quorum([set(map(blur, each)) for each in told], quorum)) - set(map(blur, proven))
        faults = []
        for fault in sorted(proven, key=lambda fault: (fault.step, fault.kind == "lane", *fault[:2])):
            limit = len(self._layout.lanes) if fault.kind == "lane" else self._layout.world_size
            is_possible = fault.rank < limit and 0 <= step - fault.step < _REMEMBERED_STEPS
            if is_possible and not (fault.kind == "lane" and self._has_culprit(fault)):
                self._prove(fault)
                faults.append(fault)
        return faults

    def _has_culprit(self, spoiled: Fault) -> bool:
        """Whether a rank of the lane is known to have put in a wrong value."""
        named = (each for each in self._proven if each.step == spoiled.step and each.kind not in ("lane", "protocol"))
        return any(self._layout.lane_of(each.rank) == spoiled.rank for each in named)

    def _prove(self, fault: Fault) -> None:
        if (bare := _without_evidence(fault)) in self._proven:
            return
        self._proven = {old for old in self._proven if fault.step - old.step <= _REMEMBERED_STEPS} | {bare}
        for listener in filter(None, (find() for find in self._listeners)):
            listener(fault)


def _without_evidence(fault: Fault) -> Fault:
    return fault._replace(evidence=None)


def _without_kind(fault: Fault) -> Fault:
    return Fault(fault.rank, "lane" if fault.kind == "lane" else "protocol", fault.step)


def _with_quorum(told: Sequence[set[Fault]], quorum: int) -> list[Fault]:
    accused = set().union(*told)
    return [fault for fault in accused if isinstance(tally((fault in each or None for each in told), quorum), Agreed)]
