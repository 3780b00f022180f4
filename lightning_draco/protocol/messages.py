"""What ranks tell each other in a vote. Every field has a bound, and bytes that don't fit are no message."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Literal, NamedTuple, get_args

from lightning_draco.digest.payload import NOTHING, Claim, Payload
from lightning_draco.protocol.keys import MAX_KEY_BYTES, printable

FaultKind = Literal["gradient", "protocol", "metrics", "state", "lane"]
Origin = Literal["batch", "random state", "weights", "arithmetic"]

MAX_VALUE_BYTES = 4 << 30
MAX_STATE_BYTES = 1 << 40
INLINE_BYTES = 384
MAX_OWN_TESTIMONY = 32
MAX_TESTIMONY = 255
NO_CONTEXT = bytes(32)

_KINDS: tuple[FaultKind, ...] = get_args(FaultKind)
_ORIGINS: tuple[Origin | None, ...] = (None, *get_args(Origin))
_NAME_BYTES = 96
_FAULT = struct.Struct("<IBq")
_EVIDENCE = struct.Struct(f"<BQQd{_NAME_BYTES}s")
_BALLOT = struct.Struct("<Q32sQ32s32sBBBHH")
_LENGTHS = struct.Struct("<BH")
# How many of the faults in a header, and in a ballot, keep their evidence.
_MAX_OWN_EVIDENCE, _MAX_EVIDENCE = 4, 64
_TESTIMONY_BYTES = MAX_OWN_TESTIMONY * _FAULT.size + _MAX_OWN_EVIDENCE * _EVIDENCE.size
HEADER_BYTES = _LENGTHS.size + MAX_KEY_BYTES + _BALLOT.size + _TESTIMONY_BYTES + INLINE_BYTES


class Evidence(NamedTuple):
    """How an outvoted rank differed from its replicas. Honest witnesses come to the same, so it can be voted on.

    Attributes:
        origin: What differed first, if that is known.
        tensor: The name of the first tensor affected, or empty.
        differing: How many of its values differ, or 0 if they weren't counted.
        size: How many values it has.
        largest: The largest difference. It is infinite where a value isn't finite.
    """

    origin: Origin | None
    tensor: str = ""
    differing: int = 0
    size: int = 0
    largest: float = 0.0

    def pack(self) -> bytes:
        """Of a long name, the end is kept."""
        name = self.tensor.encode(errors="replace")[-_NAME_BYTES:]
        return _EVIDENCE.pack(_ORIGINS.index(self.origin), self.differing, self.size, self.largest, name)

    @classmethod
    def unpack(cls, data: bytes) -> "Evidence":
        """Any bytes of the right length will do, since they may be a liar's."""
        origin, differing, size, largest, name = _EVIDENCE.unpack(data)
        text = printable(name.rstrip(b"\0").decode(errors="ignore"))
        return cls(_ORIGINS[origin % len(_ORIGINS)], text, differing, size, largest)


class Fault(NamedTuple):
    """A proven wrong value. For the kind "lane", ``rank`` holds the lane's index, since no rank is proven wrong."""

    rank: int
    kind: FaultKind
    step: int
    evidence: Evidence | None = None


@dataclass(frozen=True)
class Ballot:
    """One rank's word in one exchange.

    Attributes:
        own: What the rank put in. It names the rank if it is outvoted.
        result: What came out of its lane's collective, or of the server.
        context: What else must match for two results to be the same vote.
        signals: The signals that it has heard of.
        testimony: The faults that it, or its lane, saw since the last exchange.
        own_bytes: The bytes of ``own``, if they are so few that fetching them would cost more.
        result_bytes: The same for ``result``.
    """

    own: Claim = NOTHING
    result: Claim = NOTHING
    context: bytes = NO_CONTEXT
    signals: int = 0
    testimony: tuple[Fault, ...] = ()
    own_bytes: bytes = b""
    result_bytes: bytes = b""

    def bytes_of(self, claim: Claim) -> bytes | None:
        """What the ballot itself carries as ``claim``'s bytes, unchecked."""
        carried = ((self.own, self.own_bytes), (self.result, self.result_bytes))
        return next((data for each, data in carried if each == claim and len(data) == claim.length), None)

    def pack(self, max_evidence: int = _MAX_EVIDENCE) -> bytes:
        """The message's body. The faults that have evidence come first."""
        faults = sorted(self.testimony[:MAX_TESTIMONY], key=lambda fault: fault.evidence is None)
        evidence = [fault.evidence.pack() for fault in faults[:max_evidence] if fault.evidence is not None]
        sizes = len(faults), len(evidence), len(self.own_bytes), len(self.result_bytes)
        fixed = _BALLOT.pack(*self.own, *self.result, self.context, self.signals, *sizes)
        testimony = (_FAULT.pack(fault.rank, _KINDS.index(fault.kind), fault.step) for fault in faults)
        return b"".join((fixed, *testimony, *evidence, self.own_bytes, self.result_bytes))

    @classmethod
    def unpack(cls, data: bytes) -> "Ballot | None":
        """Read a body, or return ``None`` if it is malformed."""
        if len(data) < _BALLOT.size:
            return None
        *claims, context, signals, count, explained, own_size, result_size = _BALLOT.unpack_from(data)
        middle = _BALLOT.size + count * _FAULT.size
        start = middle + explained * _EVIDENCE.size
        if len(data) != start + own_size + result_size or max(own_size, result_size) > INLINE_BYTES:
            return None
        own, result = Claim(*claims[:2]), Claim(*claims[2:])
        if max(own.length, result.length) > MAX_STATE_BYTES:
            return None
        evidence = (Evidence.unpack(data[at : at + _EVIDENCE.size]) for at in range(middle, start, _EVIDENCE.size))
        faults = zip(_FAULT.iter_unpack(data[_BALLOT.size : middle]), chain(evidence, repeat(None)), strict=False)
        testimony = tuple(
            Fault(rank, _KINDS[kind], step, why) for (rank, kind, step), why in faults if kind < len(_KINDS)
        )
        inline = data[start : start + own_size], data[start + own_size :]
        return cls(own, result, context, signals, testimony, *inline)


def inline(payload: Payload | None) -> bytes:
    """The bytes that go into a ballot beside ``payload``'s claim."""
    return b"" if payload is None or payload.length > INLINE_BYTES else bytes(payload.view)


def all_signals(ballots: Iterable[Ballot]) -> int:
    """The signals that any of ``ballots`` has heard of."""
    signals = 0
    for ballot in ballots:
        signals |= ballot.signals
    return signals


def pack_header(key: bytes, ballot: Ballot) -> bytes:
    """What opens an exchange inside a lane. Its size is fixed, so the collective matches even if the keys don't."""
    body = ballot.pack(_MAX_OWN_EVIDENCE)
    return (_LENGTHS.pack(len(key), len(body)) + key + body).ljust(HEADER_BYTES, b"\0")


def unpack_header(header: bytes) -> tuple[bytes, Ballot | None]:
    """Read a header's key and its ballot."""
    key_size, body_size = _LENGTHS.unpack_from(header)
    start = _LENGTHS.size + key_size
    return header[_LENGTHS.size : start], Ballot.unpack(header[start : start + body_size])
