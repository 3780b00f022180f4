"""All training state, from a group's members to one that comes back. It is voted entry by entry."""

import ast
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from lightning_draco.digest.payload import NOTHING, Claim, Payload, claim_all, view_all
from lightning_draco.errors import DracoError
from lightning_draco.protocol import codec
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.comparison import compare
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.layout import Group
from lightning_draco.protocol.messages import MAX_STATE_BYTES
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.round import Round
from lightning_draco.protocol.tally import Agreed, has_quorum, tally
from lightning_draco.state import entries
from lightning_draco.state.entries import State
from lightning_draco.transport.transport import Transport

# Without a quorum in one of these, the rank stays out. Honest replicas may differ in the others, as in a time.
_NEEDED = (entries.MODEL, entries.BUFFER, entries.COMMON_TENSOR, entries.PLACE)
# The lead may be alone in having one of these. If a quorum has it, ranks without it must not become the majority.
_NEEDED_IF_COMMON = (entries.LOOSE_TENSOR, entries.FIXTURE)
_LIST_OF_NEEDED = "the list of needed entries"
_SCALARS = (bool, int, float, str, type(None))
_MAX_LISTING_BYTES = 256 << 20
_SMALL_BYTES = 4096


class _Line(NamedTuple):
    """An entry in a member's listing. ``is_own`` is for a value that set-up made unlike on the ranks, and is still."""

    claim: bytes
    is_own: bool
    is_one_word: bool
    is_needed: bool


class Handed:
    """The entries that a quorum holds, less those that are each process's own.

    Attributes:
        needed: The names of those that this rank can't do without.
    """

    def __init__(self, payloads: dict[str, Payload]) -> None:
        self._payloads = payloads
        self.needed: list[str] = self.read(_LIST_OF_NEEDED) or [_LIST_OF_NEEDED]

    def read(self, name: str) -> Any:
        """The plain value of an entry, which is then used up, or ``None``."""
        payload = self._payloads.pop(name, None)
        return None if payload is None else codec.decode(payload.data)

    def names(self, prefix: str) -> list[str]:
        """The names that start so, in their order."""
        return [name for name in self._payloads if name.startswith(prefix)]

    def put(self, state: State) -> None:
        """Write the entries of ``state``, which are then used up."""
        for name, entry in state.items():
            if (payload := self._payloads.pop(name, None)) is not None:
                opaque: list[Any] = []
                codec.encode(entry.value, opaque)
                entry.put(codec.decode(payload.data, opaque))

    def put_missing(self, holders: Mapping[str, Any], place: Callable[[Any], Any]) -> None:
        """Make the attributes and keys that the others have gained in training. ``holders`` has their owners."""
        for name in list(self._payloads):
            path, mark, rest = name.rpartition("[") if name.endswith("]") else name.rpartition(".")
            if (holder := holders.get(path)) is None:
                continue
            with suppress(DracoError, ValueError, SyntaxError):  # it holds an object, or has no plain key
                key = ast.literal_eval(rest[:-1]) if mark == "[" else rest
                if key not in holder:
                    holder[key] = place(self.read(name))


class Handover:
    """Both ends. The members wait only while the state is being fetched."""

    def __init__(self, agreement: Agreement, transport: Transport, presence: Presence, group: Group) -> None:
        self._agreement = agreement
        self._transport = transport
        self._presence = presence
        self._group = group
        self._own: dict[str, Any] = {}

    def start(self, key: Key, state: State) -> None:
        """Set-up is over. What it has made unlike on the ranks, as `is_global_zero` is, stays each one's own."""
        plain = (name for name, entry in state.items() if type(entry.value) in _SCALARS and entry.rule not in _NEEDED)
        self._own = {name: state[name].value for name in plain}
        if self._presence.attendance.is_apart:
            return
        payloads = {name: codec.encode(value, []) for name, value in self._own.items()}
        with self._presence.guard(), compare(self._agreement, key, self._group.members, payloads) as comparison:
            rows = comparison.listings.values()
            self._own = {name: value for name, value in self._own.items() if len({row.get(name) for row in rows}) > 1}

    def give(self, key: Key, state: State, takers: Sequence[int]) -> None:
        """Lend ``state`` until each of ``takers`` has it, or is gone."""
        payloads = {name: entries.encode(entry.value) for name, entry in state.items()}
        claim_all(payloads.values())
        listing = {
            name: (
                payloads[name].claim.pack(),
                _is_as(self._own, name, entry.value),
                entry.rule is entries.CLOCK,
                entry.rule in _NEEDED_IF_COMMON,
            )
            for name, entry in state.items()
        }
        needed = codec.encode([name for name, entry in state.items() if entry.rule in _NEEDED])
        index = codec.encode(listing | {_LIST_OF_NEEDED: (needed.claim.pack(), False, False, False)})
        with self._agreement.lending(key, [index, needed, *payloads.values()]):
            self._agreement.ask(key, [], index.claim.pack())
            self._agreement.ask(key.then("done"), takers)

    def take(self, key: Key, own: State) -> Handed:
        """Fetch what a quorum of the replicas holds. Small values that are as in the ``own`` state needn't travel.

        Raises:
            DracoError: If a needed entry has no quorum.
        """
        notes = self._presence.wait(partial(self._transport.ask, key.pack()), self._givers(), "for the state")
        claims = {rank: Claim.unpack(note) for rank, note in notes.items() if isinstance(note, bytes)}
        round_ = self._agreement.round_of(key, claims)
        by_claim = {claim: _read_listing(round_.fetch(claim, _MAX_LISTING_BYTES)) for claim in set(claims.values())}
        listings = {rank: by_claim[claim] for rank, claim in sorted(claims.items())}
        small = [entries.encode(entry.value) for entry in own.values() if entries.size_of(entry.value) < _SMALL_BYTES]
        view_all(small)
        known = {each.claim: Payload([bytes(each.view)]) for each in small if each.length < _SMALL_BYTES}
        payloads, unlike, common = {}, set(), []
        for name in dict.fromkeys(name for listing in listings.values() for name in listing):
            lines = {rank: listing[name] for rank, listing in listings.items() if name in listing}
            if has_quorum((line.is_own for line in lines.values()), self._group.quorum):
                unlike.add(name)
            elif (payload := self._fetch(round_, lines, known)) is not None:
                payloads[name] = payload
                if has_quorum((line.is_needed for line in lines.values()), self._group.quorum):
                    common.append(name)
        handed = Handed(payloads)
        if lacking := [name for name in handed.needed if name not in payloads]:
            raise DracoError(
                f"No {self._group.quorum} replicas handed over the same value of `{lacking[0]}`, so one of them is"
                " faulty, or was lost just now."
            )
        handed.needed += common
        self._own = {name: value for name, value in self._own.items() if name in unlike}
        self._transport.post(key.then("done").pack())
        return handed

    def is_as_replicas(self, key: Key, leaves: Sequence[Any], *, is_taker: bool) -> bool:
        """On both ends: whether the tensors among ``leaves`` are those of a quorum, if there is one. No giver waits."""
        own = codec.encode([each for each in leaves if isinstance(each, Tensor)], []).claim.pack()
        givers = self._givers() if is_taker else []
        with self._presence.guard():
            agreed = tally(self._agreement.ask(key, givers, own).values(), self._group.quorum)
        return not isinstance(agreed, Agreed) or agreed.value == own

    def _givers(self) -> list[int]:
        return self._presence.attendance.present(self._group.voters_besides(self._transport.rank))

    def _fetch(self, round_: Round, lines: Mapping[int, _Line], known: Mapping[Claim, Payload]) -> Payload | None:
        agreed = tally((line.claim for line in lines.values()), self._group.quorum)
        if isinstance(agreed, Agreed):
            claim, limit = Claim.unpack(agreed.value), MAX_STATE_BYTES
        elif has_quorum((line.is_one_word for line in lines.values()), self._group.quorum):
            claim, limit = Claim.unpack(next(iter(lines.values())).claim), _SMALL_BYTES
        else:
            claim, limit = NOTHING, 0
        holders = [rank for rank, line in lines.items() if line.claim == claim.pack()]
        return known.get(claim) or round_.fetch(claim, limit, holders=holders)


def _is_as(start: Mapping[str, Any], name: str, value: Any) -> bool:
    return name in start and type(value) is type(start[name]) and value == start[name]


def _read_listing(payload: Payload | None) -> dict[str, _Line]:
    with suppress(DracoError, TypeError, AttributeError):
        if payload is not None:
            lines = {name: _Line(*line) for name, line in codec.decode(payload.data).items() if isinstance(name, str)}
            return {name: line for name, line in lines.items() if list(map(type, line)) == [bytes, bool, bool, bool]}
    return {}
