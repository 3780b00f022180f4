"""The lane's collectives on plain bytes."""

import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import accumulate

from typing_extensions import override

from lightning_draco.digest.payload import (
    CLAIM_BYTES,
    NOTHING,
    Claim,
    Parcel,
    Payload,
    allocate,
    listed_claims,
    view_all,
)
from lightning_draco.errors import DracoError
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.lanes import Combined, Lane, Operation
from lightning_draco.protocol.messages import INLINE_BYTES, MAX_STATE_BYTES, MAX_VALUE_BYTES, Ballot, inline
from lightning_draco.protocol.round import Round
from lightning_draco.protocol.tally import Disputed

# Votes on a payload within this rank's group, and returns the agreed one.
Vouch = Callable[[Key, Payload], Payload | Disputed]


def join(parts: Sequence[memoryview | bytes]) -> Payload:
    """The shards' values as one."""
    return Payload([struct.pack(f"<{len(parts)}Q", *map(len, parts)), *parts])


def split(joined: Payload, count: int) -> list[Payload]:
    """Undo ``join``."""
    if joined.length < 8 * count:
        raise DracoError("A message from another rank is malformed: it ends too early")
    return _cut(joined.view[8 * count :], struct.unpack_from(f"<{count}Q", joined.view))


def _cut(data: memoryview, lengths: Sequence[int]) -> list[Payload]:
    return [Payload([data[end - length : end]]) for length, end in zip(lengths, accumulate(lengths), strict=True)]


def _try_to_allocate(length: int) -> memoryview | None:
    """The length is one lane-mate's word."""
    with suppress(MemoryError):
        return allocate(length) if length <= MAX_STATE_BYTES else None
    return None


class Compare(Operation):
    """All ranks learn the claim that every shard puts in, or ``NOTHING`` if they differ. They needn't agree."""

    def __init__(self, own: Claim) -> None:
        self._own = own

    @override
    def contribute(self) -> Ballot:
        return Ballot(self._own)

    @override
    def combine(self, key: Key, lane: Lane, headers: Sequence[Ballot]) -> Combined:
        claims = {header.own for header in headers}
        return Combined(Payload([(claims.pop() if len(claims) == 1 else NOTHING).pack()]))

    @override
    def receive(self, round_: Round, claim: Claim, combined: Payload | None) -> Payload:
        return round_.obtain(claim, combined, CLAIM_BYTES)

    @override
    def repair(self, key: Key) -> Disputed:
        return Disputed()


class Gather(Operation):
    """All ranks get each shard's value. Short ones travel in the headers."""

    def __init__(self, own: Payload, vouch: Vouch) -> None:
        self._own = own
        self._vouch = vouch

    @override
    def contribute(self) -> Ballot:
        return Ballot(self._own.claim, own_bytes=inline(self._own))

    @override
    def combine(self, key: Key, lane: Lane, headers: Sequence[Ballot]) -> Combined | None:
        lengths = [header.own.length for header in headers]
        if max(lengths) <= INLINE_BYTES:
            return Combined(join([header.own_bytes for header in headers]))
        return None if max(lengths) > MAX_VALUE_BYTES else Combined(join(lane.gather(key, self._own.view, lengths)))

    @override
    def receive(self, round_: Round, claim: Claim, combined: Payload | None) -> Payload:
        return round_.obtain(claim, combined, MAX_STATE_BYTES)

    @override
    def repair(self, key: Key) -> Disputed | None:
        own = self._vouch(key, self._own)
        if isinstance(own, Disputed):
            return own
        self._own = own
        return None


class Spread(Operation):
    """All ranks get one shard's parcel. A piece that the whole lane already holds costs its digest.

    Args:
        own: This rank's parcel.
        shard: This rank's shard.
        source: The shard whose parcel counts.
        vouch: For the slow way, if there is one.
    """

    def __init__(self, own: Parcel, shard: int, source: int, vouch: Vouch | None) -> None:
        self._own = own
        self._is_source = shard == source
        self._source = source
        self._vouch = vouch

    @override
    def contribute(self) -> Ballot:
        return Ballot(self._own.claim)

    @override
    def combine(self, key: Key, lane: Lane, headers: Sequence[Ballot]) -> Combined | None:
        chosen = headers[self._source].own
        if all(header.own == chosen for header in headers):
            return Combined(self._own)
        if chosen.length % CLAIM_BYTES or chosen.length > MAX_VALUE_BYTES:
            return None
        listing = allocate(chosen.length)
        if self._is_source and self._own.length == chosen.length:
            listing[:] = self._own.view
        lane.broadcast(key, listing, self._source)
        claims, known = listed_claims(listing), {piece.claim: piece for piece in self._own.pieces}
        # One more byte says whether to give up, so that all ranks of the lane do so together.
        room = _try_to_allocate(sum(claim.length for claim in claims)) if Payload([listing]).claim == chosen else None
        needs = bytes([*(claim not in known for claim in claims), room is None])
        all_needs = lane.gather(key, memoryview(needs), [len(needs)] * len(headers))
        *is_needed, is_spoiled = map(any, zip(*all_needs, strict=True))
        if is_spoiled or room is None:
            return None
        needed = [claim for claim, is_wanted in zip(claims, is_needed, strict=True) if is_wanted]
        known = {piece.claim: piece for piece in self._send(key, lane, needed, known, room)} | known
        return Combined(Parcel([known[claim] for claim in claims])) if all(map(known.get, claims)) else None

    def _send(
        self, key: Key, lane: Lane, needed: Sequence[Claim], known: dict[Claim, Payload], room: memoryview
    ) -> list[Payload]:
        lengths = [claim.length for claim in needed]
        data = room[: sum(lengths)]
        pieces = _cut(data, lengths)
        view_all(known[claim] for claim in needed if self._is_source and claim in known)
        for piece, claim in zip(pieces, needed, strict=True):
            if self._is_source and claim in known:
                piece.view[:] = known[claim].view
        lane.broadcast(key, data, self._source)
        return [] if self._is_source else pieces

    @override
    def receive(self, round_: Round, claim: Claim, combined: Payload | None) -> Payload:
        is_right = combined is not None and combined.claim == claim
        return round_.obtain(claim, combined if is_right else self._own, MAX_STATE_BYTES)

    @override
    def repair(self, key: Key) -> Disputed | None:
        if self._vouch is None:
            return Disputed()
        own = self._vouch(key, self._own) if self._is_source else self._own
        if isinstance(own, Disputed):
            return own
        self._own = as_parcel(own)
        return None


def as_parcel(payload: Payload) -> Parcel:
    """Narrow the type: a rank that brings a parcel to a vote gets a parcel."""
    if not isinstance(payload, Parcel):
        raise DracoError("The ranks agreed on a value of another kind than this rank's. More than `s` are faulty.")
    return payload
