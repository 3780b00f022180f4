"""The server topology's one exchange: every rank tells rank 0, which decides and tells each the result."""

import struct
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from lightning_draco.digest.payload import NOTHING, Claim, Payload
from lightning_draco.errors import DracoError
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.faults import FaultLog
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.layout import Group, Layout
from lightning_draco.protocol.messages import INLINE_BYTES, MAX_STATE_BYTES, NO_CONTEXT, Ballot, all_signals, inline
from lightning_draco.protocol.roster import Roster
from lightning_draco.protocol.round import Round
from lightning_draco.protocol.signals import Signals
from lightning_draco.protocol.tally import Disputed
from lightning_draco.timing import Phases

SERVER = 0

_DISPUTED = b"disputed".ljust(len(NO_CONTEXT))
_RANK = struct.Struct("<I")


class Verdict(NamedTuple):
    """What the server decided."""

    claim: Claim
    payload: Payload
    suspects: Collection[int] = ()


class Star:
    """Rank 0 is trusted to decide. What it puts in itself is checked like any other rank's.

    Args:
        max_strays: How many workers may be in another exchange, where there are no replicas to outvote them.
        circles: The groups whose members audit each other, and so witness faults that the server doesn't.
    """

    def __init__(
        self,
        agreement: Agreement,
        layout: Layout,
        faults: FaultLog,
        signals: Signals,
        roster: Roster,
        phases: Phases,
        *,
        max_strays: int,
        circles: Sequence[Group],
    ) -> None:
        self._agreement = agreement
        self._faults = faults
        self._signals = signals
        self._roster = roster
        self._phase = phases
        self._circles = circles
        self._workers = range(1, layout.world_size)
        everyone = Group(tuple(range(layout.world_size)), layout.world_size - max_strays)
        self._present = layout.groups if len(layout.lanes) > 1 else (everyone,)

    def call(
        self,
        key: Key,
        own: Payload | None,
        decide: Callable[[Round], Verdict | Disputed],
        *,
        extra: Payload | None = None,
        into: memoryview | None = None,
        needed: bool = True,
    ) -> Verdict | Disputed:
        """Return what ``decide`` makes, on the server, of what all ranks put in.

        Args:
            key: The exchange.
            own: What this rank puts in.
            decide: Is given all ballots, and may fetch what they claim.
            extra: A second value to put in, as the ballot's result.
            into: Where a worker wants the result, if not in new memory.
            needed: Whether a worker needs the result's bytes. If not, it gets ``own`` back in their place.
        """
        ballot = replace(self._agreement.ballot_for(own), signals=self._signals.to_tell())
        if extra is not None:
            with self._phase("encode"):
                ballot = replace(ballot, result=extra.claim, result_bytes=inline(extra))
        if self._roster.rank == SERVER:
            return self._serve(key, ballot, decide)
        with self._agreement.lending(key, [each for each in (own, extra) if each is not None]):
            self._agreement.tell(key, {SERVER: replace(ballot, testimony=self._faults.take_testimony())})
            round_ = self._agreement.hear(key, [SERVER])
        verdict = self._read_verdict(round_, own, into, needed)
        self._agreement.finish(round_, [], [], ballot)
        return verdict

    def _serve(self, key: Key, own: Ballot, decide: Callable[[Round], Verdict | Disputed]) -> Verdict | Disputed:
        round_ = self._agreement.hear(key, self._workers, own)
        self._agreement.check_in_step(round_, self._present)
        self._signals.hear(all_signals(round_.ballots.values()))
        with self._phase("decode"):
            self._hear_witnesses(round_)
            verdict = decide(round_)
        payload = Payload([verdict.reason.encode()]) if isinstance(verdict, Disputed) else verdict.payload
        with self._phase("encode"):
            told = Ballot(NOTHING, payload.claim, NO_CONTEXT, self._signals.heard, self._faults.take_testimony())
            told = replace(told, result_bytes=inline(payload))
        if isinstance(verdict, Disputed):
            told = replace(told, context=_DISPUTED)
        else:
            told = replace(told, own_bytes=b"".join(map(_RANK.pack, sorted(verdict.suspects)))[:INLINE_BYTES])
        with self._agreement.lending(key, [payload]):
            self._agreement.tell(key, dict.fromkeys(self._workers, told))
            self._agreement.finish(round_, self._workers, [payload], told)
        return verdict

    def _hear_witnesses(self, round_: Round) -> None:
        for circle in self._circles:
            told = [round_.ballots[rank].testimony for rank in circle.voters if rank in round_.ballots]
            for fault in self._faults.hear(told, circle.quorum, round_.key.step) if any(told) else ():
                self._faults.witness(fault)  # so that all workers are told

    def _read_verdict(
        self, round_: Round, own: Payload | None, into: memoryview | None, needed: bool
    ) -> Verdict | Disputed:
        key, rank = round_.key, self._roster.rank
        if (told := round_.ballots.get(SERVER)) is None:
            raise DracoError(self._roster.out_of_step({rank: key, **round_.strays}))
        self._signals.hear(told.signals)
        self._faults.hear([told.testimony], 1, key.step)
        if told.context == _DISPUTED:
            return Disputed(bytes(round_.obtain(told.result, None, MAX_STATE_BYTES).view).decode(errors="replace"))
        named = told.own_bytes[: len(told.own_bytes) // _RANK.size * _RANK.size]
        suspects = [suspect for (suspect,) in _RANK.iter_unpack(named) if suspect < len(self._roster.hosts)]
        if not needed and own is not None:
            return Verdict(told.result, own, suspects)
        return Verdict(
            told.result, round_.obtain(told.result, own if into is None else None, MAX_STATE_BYTES, into=into), suspects
        )
