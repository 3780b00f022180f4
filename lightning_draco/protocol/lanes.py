"""Every collective on the peer topology is the same two moves: do it in the lane, then vote on the result."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple, Protocol

from torch import Tensor

from lightning_draco.digest.payload import NOTHING, Claim, Payload
from lightning_draco.errors import DracoError
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.faults import FaultLog
from lightning_draco.protocol.keys import MAX_KEY_BYTES, Key
from lightning_draco.protocol.layout import Layout
from lightning_draco.protocol.messages import (
    MAX_OWN_TESTIMONY,
    MAX_VALUE_BYTES,
    NO_CONTEXT,
    Ballot,
    FaultKind,
    all_signals,
    inline,
    pack_header,
    unpack_header,
)
from lightning_draco.protocol.roster import Roster
from lightning_draco.protocol.round import Round
from lightning_draco.protocol.signals import Signals
from lightning_draco.protocol.tally import Agreed, Disputed, tally
from lightning_draco.timing import Phases

_OUT_OF_STEP = b"out of step".ljust(len(NO_CONTEXT))


class Job(Protocol):
    """Work in the background."""

    def has_ended(self, seconds: float) -> bool:
        """Wait up to ``seconds``."""

    def check(self) -> None:
        """Raise what it raised."""


class Lane(Protocol):
    """The collectives of one complete data-parallel job. Nothing that comes out of them is trusted before a vote."""

    def gather(self, key: Key, own: memoryview, lengths: Sequence[int]) -> list[memoryview]:
        """Return each shard's bytes. All ranks of the lane pass the same ``lengths``."""

    def broadcast(self, key: Key, data: memoryview, shard: int) -> None:
        """Overwrite ``data`` with that of ``shard``."""

    def sum(self, buffer: Tensor) -> None:
        """From inside a job: replace ``buffer`` with its sum over the shards, to the same bits in every lane."""

    def wait(self, key: Key, job: Job) -> None:
        """Wait for a job that may be waiting for lane-mates, for as long as they are there."""

    def hang_up(self) -> None:
        """Make any pending collective fail, and all later ones."""


class SoloLane:
    """The lane of a job with one shard."""

    def gather(self, key: Key, own: memoryview, lengths: Sequence[int]) -> list[memoryview]:
        """Return the one shard's bytes."""
        return [own]

    def broadcast(self, key: Key, data: memoryview, shard: int) -> None:
        """Leave ``data`` as it is."""

    def sum(self, buffer: Tensor) -> None:
        """Leave ``buffer`` as it is."""

    def wait(self, key: Key, job: Job) -> None:
        """Wait for as long as it takes."""
        while not job.has_ended(1):
            pass
        job.check()

    def hang_up(self) -> None:
        """Nothing is pending."""


class Combined(NamedTuple):
    """What came out of a lane. A ``context`` says that this is no result, but what kept the lane from making one."""

    payload: Payload
    context: bytes = NO_CONTEXT


class Operation(ABC):
    """One rank's part in one collective."""

    @abstractmethod
    def contribute(self) -> Ballot:
        """Say what this rank puts in."""

    @abstractmethod
    def combine(self, key: Key, lane: Lane, headers: Sequence[Ballot]) -> Combined | None:
        """Run the collective, given what each shard puts in. Return ``None`` if a lane-mate has spoiled it.

        Which of the lane's calls are made must follow from ``headers`` and earlier calls alone, or they wouldn't match.
        """

    def own_claim(self, key: Key, contributed: Claim) -> Claim:
        """What this rank has put in, once its lane is done. By default that is what it said before."""
        return contributed

    @abstractmethod
    def receive(self, round_: Round, claim: Claim, combined: Payload | None) -> Payload:
        """Get the agreed result, given what this rank's lane made."""

    @abstractmethod
    def repair(self, key: Key) -> Disputed | None:
        """The slow way: vote on what this rank's group put in, and take that for the next attempt."""


class Outcome(NamedTuple):
    """An agreed result, and the members of this rank's group that put in something wrong."""

    payload: Payload
    suspects: Sequence[int]


class LaneVote:
    """Runs operations. A clean one costs a header in the lane, its own collective, and a ballot to each replica.

    ``s`` faulty ranks spoil at most ``s`` lanes, and each group has a member in each of the other ``s + 1``.

    Args:
        lane: This rank's lane. A spare has none, unless there is only one shard.
    """

    def __init__(
        self,
        agreement: Agreement,
        lane: Lane | None,
        layout: Layout,
        faults: FaultLog,
        signals: Signals,
        roster: Roster,
        phases: Phases,
    ) -> None:
        self._agreement = agreement
        self._lane = lane
        self._layout = layout
        self._group = layout.group_of(roster.rank)
        self._faults = faults
        self._signals = signals
        self._roster = roster
        self._phase = phases

    def open(self, key: Key, own: Claim) -> list[Claim] | Combined | None:
        """Swap headers in the lane ahead of an operation, so that some of its collectives can start before it runs.

        Returns each shard's claim, or ``None`` if a lane-mate's is malformed. If one is in another exchange, the lane
        is spoiled, and what is returned goes to `run`.
        """
        headers, spoiled = self._swap_headers(key, self._lane or SoloLane(), Ballot(own))
        return spoiled or ([header.own for header in headers] if len(headers) == self._layout.num_shards else None)

    def run(
        self, key: Key, operation: Operation, blame: FaultKind | None, *, spoiled: Combined | None = None
    ) -> Outcome | Disputed:
        """Return the result that a quorum of lanes got.

        More than ``s`` faulty ranks can spoil too many lanes and still be a minority in each group. Then every group
        repairs what it puts in, and the lanes try again.

        Raises:
            DracoError: If the ranks are out of step, or one is gone.
        """
        payload, suspects = self._attempt(key, operation, blame, spoiled)
        if payload is None:
            if (dispute := operation.repair(key.then("own"))) is not None:
                return dispute
            payload, _ = self._attempt(key.then("again"), operation, blame)
        if payload is None:
            return Disputed(
                f"No quorum in {key}: the replicas of each shard agree, but no {self._group.quorum} lanes got the same"
                " result from that."
            )
        return Outcome(payload, suspects)

    def _attempt(
        self, key: Key, operation: Operation, blame: FaultKind | None, spoiled: Combined | None = None
    ) -> tuple[Payload | None, list[int]]:
        with self._phase("encode"):
            own = operation.contribute()
        combined, ballot = self._in_lane(key, operation, own, spoiled)
        ballot = replace(ballot, own=operation.own_claim(key, own.own))
        held = [] if combined is None else [combined.payload]
        with self._agreement.vote(key, self._group, ballot, held) as round_:
            with self._phase("decode"):
                voters = [round_.ballots[rank] for rank in self._group.voters if rank in round_.ballots]
                self._signals.hear(all_signals(round_.ballots.values()))
                # What went through a lane has one vote for the lane.
                self._faults.hear((each.testimony for each in voters), self._group.quorum, key.step)
                agreed = tally(map(_vote_of, voters), self._group.quorum)
                suspects = self._name_culprits(round_, agreed, blame)
            if isinstance(agreed, Disputed):
                return None, suspects
            claim, context = agreed.value
            if context == _OUT_OF_STEP:
                raise self._out_of_step(round_.obtain(claim, held[0] if held else None, MAX_VALUE_BYTES))
            return operation.receive(round_, claim, held[0] if held else None), suspects

    def _in_lane(
        self, key: Key, operation: Operation, own: Ballot, combined: Combined | None
    ) -> tuple[Combined | None, Ballot]:
        """Do the collective, and make the ballot about it. Headers come first, as mismatched calls abort or hang."""
        own = replace(own, signals=self._signals.to_tell(), testimony=self._faults.take_testimony()[:MAX_OWN_TESTIMONY])
        if self._lane is None:
            return None, Ballot(own.own, signals=own.signals)
        headers: list[Ballot] = []
        if combined is None:
            headers, combined = self._swap_headers(key, self._lane, own)
        if combined is None and len(headers) == self._layout.num_shards:
            combined = operation.combine(key, self._lane, headers)
        testimony = tuple(dict.fromkeys(fault for each in (own, *headers) for fault in each.testimony))
        ballot = Ballot(own.own, signals=all_signals((own, *headers)), testimony=testimony)
        if combined is None:
            return None, ballot
        with self._phase("encode"):
            payload, context = combined
            return combined, replace(ballot, result=payload.claim, context=context, result_bytes=inline(payload))

    def _swap_headers(self, key: Key, lane: Lane, own: Ballot) -> tuple[list[Ballot], Combined | None]:
        """Return the readable headers, and where each shard is if they aren't all in this exchange."""
        header = pack_header(key.pack(), own)
        with self._phase("communicate"):
            table = lane.gather(key, memoryview(header), [len(header)] * self._layout.num_shards)
        with self._phase("decode"):
            read = cache(unpack_header)  # in a step, hundreds of lane-mates may all say the same
            keys, ballots = zip(*(read(bytes(row)) for row in table), strict=True)
            headers = [ballot for ballot in ballots if ballot is not None]
        if len(set(keys)) == 1:
            return headers, None
        padded = [bytes([len(each)]) + each.ljust(MAX_KEY_BYTES)[:MAX_KEY_BYTES] for each in keys]
        return headers, Combined(Payload(padded), _OUT_OF_STEP)

    def _name_culprits(
        self,
        round_: Round,
        agreed: Agreed[tuple[Claim, bytes]] | Disputed,
        blame: FaultKind | None,
    ) -> list[int]:
        result = agreed.value if isinstance(agreed, Agreed) else None
        if blame is None or (result is not None and result[1] == _OUT_OF_STEP):
            return []
        own, suspects = round_.tally_own(self._group), []
        if isinstance(own, Agreed):
            suspects = round_.dissenters(self._group.members, own.value)
            self._agreement.blame(round_.key, suspects, blame)
        for lane, rank in enumerate(self._group.voters):
            if result is None or rank in suspects or rank not in round_.ballots:
                continue
            # A wrong result may be the work of any rank in the lane, so it is held against the lane.
            if _vote_of(round_.ballots[rank]) != result:
                is_alone = self._layout.num_shards == 1
                self._agreement.blame(round_.key, [rank if is_alone else lane], "protocol" if is_alone else "lane")
        return suspects

    def _out_of_step(self, table: Payload) -> DracoError:
        data, size = bytes(table.view), 1 + MAX_KEY_BYTES
        rows = (data[start : start + size] for start in range(0, len(data), size))
        keys = zip(self._layout.groups, (Key.unpack(row[1 : 1 + row[0]]) for row in rows), strict=False)
        return DracoError(self._roster.out_of_step({rank: key for group, key in keys for rank in group.members}))


def _vote_of(ballot: Ballot) -> tuple[Claim, bytes] | None:
    return None if ballot.result == NOTHING else (ballot.result, ballot.context)
