"""Metrics, decisions and state, voted like gradients."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from lightning_draco.digest.payload import FEW_BYTES, Claim, Parcel, Payload, view_all
from lightning_draco.errors import DracoError
from lightning_draco.protocol import codec
from lightning_draco.protocol.collectives import Collectives, Holders
from lightning_draco.protocol.contents import has_numbers, is_placeholder
from lightning_draco.protocol.keys import Key, Keys
from lightning_draco.protocol.layout import Layout
from lightning_draco.protocol.messages import MAX_STATE_BYTES, MAX_VALUE_BYTES, FaultKind
from lightning_draco.protocol.operations import split
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.tally import Disputed

T = TypeVar("T")

_EMPTY = Payload([b""])
_OWN_VALUE = (
    "Such a value must follow from the shard's data and the model alone, not from the clock or the process's rank. A"
    ' script that splits its data by rank needs `strategy="draco_ddp"`.'
)

# Stands for the value of a shard whose replicas have no quorum, or of a rank that handed over nothing readable.
UNKNOWN: Any = object()


class Values:
    """Collectives on plain values. All ranks call each method together, and a dispute stops the job.

    Where a method takes ``advice``, that ends the error's text. Objects in a state that can't be sent stay each rank's
    own.

    Attributes:
        blank_lines: The script's broadcasts whose true source has sent what looks like a placeholder.
        before_exchange: Is called ahead of each one.
    """

    def __init__(self, collectives: Collectives, keys: Keys, presence: Presence, layout: Layout, rank: int) -> None:
        self._collectives = collectives
        self._keys = keys
        self._presence = presence
        self._layout = layout
        self._rank = rank
        self._refusal: Callable[[], Exception] | None = None
        self.blank_lines: set[str] = set()
        self.before_exchange: Callable[[], None] = lambda: None

    @contextmanager
    def refusing(self, error: Callable[[], Exception]) -> Iterator[None]:
        """Raise an ``error`` at any collective inside the context, of which no peer hears."""
        self._refusal = error
        try:
            yield
        finally:
            self._refusal = None

    def check_allowed(self) -> None:
        """Raise if collectives are refused now."""
        if self._refusal is not None:
            raise self._refusal()

    def barrier(self, purpose: str = "barrier") -> None:
        """Wait for all ranks."""
        self._run(purpose, lambda key: self._collectives.gather(key, _EMPTY, "protocol", default=_EMPTY))

    def flush_testimony(self) -> None:
        """Take word of the last exchange's faults to all ranks, where no further exchange is due that would."""
        if self._keys.latest.purpose != "barrier":
            self.barrier()

    def gather(self, purpose: str, value: Any, *, needs_quorum: bool = True) -> list[Any]:
        """Return each shard's voted value, in shard order. One with no quorum is an error, or else ``UNKNOWN``."""
        own, default = _encode(value, MAX_VALUE_BYTES), None if needs_quorum else _EMPTY
        view_all([own])  # its bytes travel in any case, and can then be hashed with no further wait for its device
        parts = self._run(purpose, lambda key: self._collectives.gather(key, own, "metrics", default), _OWN_VALUE)
        return [self._decode(part, []) if part.length or needs_quorum else UNKNOWN for part in parts]

    def words(self, purpose: str, value: Any) -> list[list[Any]]:
        """Return, for each shard, the value that its rank in each lane passed in. None of them is checked."""
        own, count = _encode(value, MAX_VALUE_BYTES), len(self._layout.lanes)
        parts = self._run(purpose, lambda key: self._collectives.words(key, own))
        return [list(map(read_word, split(part, count))) if part.length else [UNKNOWN] * count for part in parts]

    def is_shared(self, purpose: str, value: Any) -> bool:
        """Whether all shards hold the same value. Nobody is blamed for holding another."""
        own = Payload([codec.encode(value, []).claim.pack()])
        parts = self._run(purpose, lambda key: self._collectives.gather(key, own, None, default=_EMPTY))
        return len({bytes(part.view) for part in parts}) == 1 and parts[0].length > 0

    def anyone(self, purpose: str, value: bool) -> bool:
        """Whether ``value`` is true for some shard whose state counts."""
        return self._run(purpose, lambda key: self._collectives.anyone(key, value))

    def adopt(
        self,
        purpose: str,
        value: Any,
        holders: Holders,
        blame: FaultKind | None,
        advice: str,
        *,
        needed: bool = True,
        places: bool = True,
    ) -> tuple[Any, Claim]:
        """Return the state that ``holders`` agree on, and its claim.

        If this rank's value is the agreed one, or that is not ``needed`` here, ``value`` itself is returned. ``None``
        stands for having nothing: it is no fault, and a group that agrees on it takes the other groups' value.
        ``places`` says whether it matters which tensors lie on an accelerator, as it doesn't for a file.
        """
        opaque: list[Any] = []
        own = _encode(value, MAX_STATE_BYTES, opaque, places=places)
        claim, agreed = self._run(
            purpose, lambda key: self._collectives.adopt(key, own, holders, blame, needed), advice
        )
        return (value if agreed is own else self._decode(agreed, opaque)), claim

    def share(self, purpose: str, values: Mapping[Any, Any], blame: FaultKind | None, advice: str) -> Mapping[Any, Any]:
        """Return shard 0's ``values``. Only the entries that differ travel, and the rest stay this rank's objects."""
        sends = self._layout.num_shards > 1 and self._layout.shard_of(self._rank) == 0
        return self._by_entry(purpose, values, partial(self._collectives.share, blame=blame), advice, sends=sends)

    def settle(self, purpose: str, values: Mapping[Any, Any], blame: FaultKind | None) -> Mapping[Any, Any]:
        """Return rank 0's ``values``, unless it is outvoted. A rank that holds them gets its own back."""
        return self._by_entry(purpose, values, partial(self._collectives.settle, blame=blame))

    def broadcast(self, value: Any, source: int, *, line: Callable[[], str | None] = lambda: None) -> Any:
        """Return the value of the rank ``source``.

        Text and truth values (a path, a clock's verdict) are one rank's by nature. Numbers could steer an update, so
        they are checked against what the source's replicas passed in, unless that is a placeholder.

        ``line`` names the script's call, if it is one. That may compute the value on the source alone.
        """
        own = None
        if self._rank == source:
            own = _encode(value, MAX_VALUE_BYTES)
        elif (
            self._rank in self._layout.group_of(source).voters
            and has_numbers(value, masks=False)
            and not is_placeholder(value)
        ):
            with suppress(TypeError, ValueError):
                own = _encode(value, MAX_VALUE_BYTES)
        purpose = f"broadcast from rank {source}"
        offer = partial(_encode, value, MAX_VALUE_BYTES)
        agreed, is_unchecked, is_stand_in = self._run(
            purpose, lambda key: self._collectives.broadcast(key, own, source, offer)
        )
        result = value if own is not None and agreed.claim == own.claim else self._decode(agreed, [])
        if (result is None or (has_numbers(result) and is_placeholder(result))) and (place := line()) is not None:
            if is_stand_in and place not in self.blank_lines:
                with self._presence.guard():
                    raise DracoError(
                        f"Rank {source} is absent, and the replica that took its part in the `broadcast` at {place} had"
                        " only a placeholder. Compute the value on every rank, or under `if trainer.is_global_zero`,"
                        " and resume from the last checkpoint."
                    )
            self.blank_lines.add(place)
        if is_unchecked and has_numbers(result, masks=False) and len(self._presence.attendance.has_led) > 1:
            warnings.warn(
                f"The `broadcast` at {line() or 'a hook'} took numbers on one rank's word, after rank 0 was lost. If"
                " they follow from something that rank 0 alone kept, THE MODEL MAY NOW DIFFER from the unbroken run's."
                " Keep that on every rank, and resume from a checkpoint from before the loss.",
                stacklevel=3,
            )
        elif is_unchecked and has_numbers(result, masks=False):
            warnings.warn(
                f"`broadcast` took numbers on the word of rank {source} alone. If they steer training, compute them on"
                " every rank and pass them in there too, so that they can be checked.",
                stacklevel=3,
            )
        return result

    def common_signals(self, heard: int) -> int:
        """Which of the signals that this rank has ``heard`` of all ranks have, and will now act on."""
        with self._presence.guard():
            common = self._collectives.common_signals(self._keys.latest, heard)
        if common:
            self.barrier("signal")  # or a rank could exit while a peer is still asking it
        return common

    def _by_entry(
        self,
        purpose: str,
        values: Mapping[Any, Any],
        run: Callable[[Key, Parcel], Parcel | Disputed],
        advice: str = "",
        *,
        sends: bool = False,
    ) -> Mapping[Any, Any]:
        """A rank that likely ``sends`` its entries takes small ones from its device at once, and hashes the copies."""
        opaque: list[Any] = []
        pieces = [_encode(entry, MAX_STATE_BYTES, opaque, places=True) for entry in values.items()]
        if sends and sum(piece.length for piece in pieces) <= FEW_BYTES:
            view_all(pieces)
        own = Parcel(pieces)
        agreed = self._run(purpose, lambda key: run(key, own), advice)
        if agreed.claim == own.claim:
            return values
        known = {piece.claim: entry for piece, entry in zip(own.pieces, values.items(), strict=True)}
        return dict(known.get(piece.claim) or self._decode(piece, opaque) for piece in agreed.pieces)

    def _run(self, purpose: str, collective: Callable[[Key], T | Disputed], advice: str = "") -> T:
        self.check_allowed()
        self.before_exchange()
        with self._presence.guard():
            outcome = collective(self._keys.next(purpose))
            if isinstance(outcome, Disputed):
                raise DracoError(f"{outcome.reason} {advice}".strip())
            return outcome

    def _decode(self, payload: Payload, opaque: list[Any]) -> Any:
        with self._presence.guard():
            return codec.decode(payload.data, opaque)


def _encode(value: Any, limit: int, opaque: list[Any] | None = None, *, places: bool = False) -> Payload:
    payload = codec.encode(value, opaque, places=places)
    if payload.length > limit:
        raise ValueError(f"A value of {payload.length:,} bytes is over the limit of {limit:,}. Send it in parts.")
    return payload


def read_word(payload: Payload | None) -> Any:
    """Decode what rests on one rank alone."""
    with suppress(DracoError):
        return UNKNOWN if payload is None else codec.decode(payload.data)
    return UNKNOWN
