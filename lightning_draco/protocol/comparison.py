"""Ranks show each other named values, and fetch those that differ. Audits and evidence are both made this way."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress

from lightning_draco.digest.payload import NOTHING, Claim, Payload, claim_all
from lightning_draco.errors import DracoError
from lightning_draco.protocol import codec
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.layout import Group
from lightning_draco.protocol.messages import MAX_STATE_BYTES
from lightning_draco.protocol.round import Round
from lightning_draco.protocol.tally import Agreed, tally

Listing = Mapping[str, Claim]

# A peer's listing is about as long as this rank's, and reading a hostile one is slow.
_TIMES_OWN, _SLACK_BYTES = 4, 1 << 16


class Comparison:
    """What the ranks that took part hold.

    Attributes:
        listings: Each one's claims by name, this rank's included.
        is_unanimous: Whether all of them hold the same.
    """

    def __init__(self, round_: Round, listings: Mapping[int, Listing], own: Mapping[str, Payload]) -> None:
        self.listings = listings
        self.is_unanimous = len(set(map(id, listings.values()))) == 1
        self._round = round_
        self._own = own

    def agreed(self, name: str, group: Group) -> Claim | None:
        """The value that a quorum of ``group`` holds under ``name``, if there is one."""
        outcome = tally((self.listings.get(rank, {}).get(name) for rank in group.voters), group.quorum)
        return outcome.value if isinstance(outcome, Agreed) else None

    def is_disputed(self, name: str, group: Group) -> bool:
        """Whether enough of ``group`` hold something under ``name`` for a quorum, and yet there is none."""
        holders = sum(name in self.listings.get(rank, {}) for rank in group.voters)
        return holders >= group.quorum and self.agreed(name, group) is None

    def fetch(self, name: str, claim: Claim) -> Payload | None:
        """The bytes of ``claim``, from any rank that lists it under ``name``, or ``None`` if none hands them over."""
        if name in self._own and self._own[name].claim == claim:
            return self._own[name]
        holders = [rank for rank, listing in self.listings.items() if listing.get(name) == claim]
        return self._round.fetch(claim, MAX_STATE_BYTES, holders=holders)


@contextmanager
def compare(
    agreement: Agreement, key: Key, peers: Collection[int], values: Mapping[str, Payload]
) -> Iterator[Comparison]:
    """Show ``values`` to ``peers``. They are lent inside the context, so they must not change there.

    A liar can make one rank see a reason to compare where the others see none. So this goes by notes: every rank that
    may be asked calls either this or `abstain` with the same ``key``. Where all hold the same, one digest travels.
    """
    claim_all(values.values())
    own = {name: payload.claim for name, payload in values.items()}
    index = codec.encode({name: claim.pack() for name, claim in own.items()})
    with agreement.lending(key, [index, *values.values()]):
        notes = agreement.inquire(key, set(peers) - {agreement.rank}, index.claim.pack())
        claims = {peer: claim for peer, note in sorted(notes.items()) if (claim := Claim.unpack(note)) != NOTHING}
        round_ = agreement.round_of(key, claims)
        known: dict[Claim, Listing] = {index.claim: own}
        for claim in claims.values():
            if claim not in known:
                known[claim] = _read_listing(round_.fetch(claim, _TIMES_OWN * index.length + _SLACK_BYTES))
        yield Comparison(round_, {agreement.rank: own} | {peer: known[claim] for peer, claim in claims.items()}, values)
        agreement.ask(key.then("done"), [peer for peer, claim in claims.items() if claim != index.claim])


def abstain(agreement: Agreement, key: Key) -> None:
    """Take no part in a comparison. Nothing is sent unless a peer asks."""
    agreement.ask(key, [])


def _read_listing(payload: Payload | None) -> Listing:
    with suppress(DracoError):
        if payload is not None and isinstance(listing := codec.decode(payload.data), dict):
            pairs = (pair for pair in listing.items() if isinstance(pair[0], str) and isinstance(pair[1], bytes))
            return {name: Claim.unpack(claim) for name, claim in pairs}
    return {}
