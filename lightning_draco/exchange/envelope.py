"""The fixed-size message that opens every exchange."""

import struct
from dataclasses import dataclass
from enum import IntFlag
from typing import NamedTuple, get_args

from lightning_draco.exchange.payload import NOTHING, Claim
from lightning_draco.probes import Fault, Kind

LABEL_BYTES = 96
INLINE_BYTES = 160
MAX_TESTIMONY = 12

_KINDS: tuple[Kind, ...] = get_args(Kind)
_FAULT = struct.Struct("<IBq")
_ENVELOPE = struct.Struct(f"<Qqq{LABEL_BYTES}sBQ32sB{MAX_TESTIMONY * _FAULT.size}s{INLINE_BYTES}s")
ENVELOPE_BYTES = _ENVELOPE.size


class Flag(IntFlag):
    """One-bit news."""

    TRADES = 1  # the sender's bytes are not in the envelope, so a peer with another claim must shake hands
    TERMINATE = 2
    REQUEUE = 4


class Header(NamedTuple):
    """Which exchange an envelope belongs to. Honest ranks that are in step write the same one."""

    sequence: int
    epoch: int
    step: int
    label: bytes

    def __str__(self) -> str:
        # The label may be a liar's, and goes into logs.
        label = "".join(chr(byte) if 32 <= byte < 127 else "?" for byte in self.label)
        return f"'{label}' at epoch {self.epoch}, step {self.step}"


@dataclass(frozen=True)
class Envelope:
    """Any bytes of the right length unpack to an envelope, so a malformed one is just one more wrong one.

    Attributes:
        header: The exchange.
        claim: What the sender holds.
        flags: See :class:`Flag`.
        testimony: Faults that the sender saw since its last envelope.
        inline: The claimed bytes themselves, if they fit.
    """

    header: Header
    claim: Claim = NOTHING
    flags: int = 0
    testimony: tuple[Fault, ...] = ()
    inline: bytes = b""

    def pack(self) -> bytes:
        """Return exactly ``ENVELOPE_BYTES`` bytes."""
        faults = self.testimony[:MAX_TESTIMONY]
        testimony = b"".join(_FAULT.pack(rank, _KINDS.index(kind), step) for rank, kind, step in faults)
        return _ENVELOPE.pack(*self.header, self.flags, *self.claim, len(faults), testimony, self.inline)

    @classmethod
    def unpack(cls, data: bytes) -> "Envelope":
        """Read ``ENVELOPE_BYTES`` bytes. This never fails."""
        sequence, epoch, step, label, flags, length, digest, count, testimony, inline = _ENVELOPE.unpack(data)
        faults = _FAULT.iter_unpack(testimony[: count * _FAULT.size])
        return cls(
            Header(sequence, epoch, step, label.rstrip(b"\0")),
            Claim(length, digest),
            flags,
            tuple(Fault(rank, _KINDS[kind], when) for rank, kind, when in faults if kind < len(_KINDS)),
            inline[:length] if length <= INLINE_BYTES else b"",
        )
