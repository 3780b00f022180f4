"""One rank's view of one vote, and the fetching of what was voted for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from lightning_draco.digest.payload import CLAIM_BYTES, NOTHING, Claim, Parcel, Payload, listed_claims
from lightning_draco.errors import DracoError
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.layout import Group
from lightning_draco.protocol.messages import MAX_STATE_BYTES, MAX_VALUE_BYTES, Ballot
from lightning_draco.protocol.tally import Agreed, Disputed, tally

# Gets the bytes of a claim from one of some peers, perhaps into given room, and checks them.
Download = Callable[[Claim, Sequence[int], memoryview | None], Payload | None]


@dataclass(frozen=True)
class Round:
    """A faulty rank may have told each peer something else.

    Attributes:
        key: The exchange.
        ballots: Those that came, this rank's own included.
        strays: For each peer whose ballot didn't, the key of the exchange that it was in instead, if it gave one.
        offenders: Those of the strays that are to blame, if the others are a quorum.
    """

    key: Key
    ballots: Mapping[int, Ballot]
    strays: Mapping[int, Key | None]
    offenders: Sequence[int]
    _download: Download
    _check: Callable[[Claim, bytes], Payload | None]

    def tally_own(self, group: Group) -> Agreed[Claim] | Disputed:
        """What a quorum of ``group`` put in."""
        return tally((self.ballots[rank].own for rank in group.voters if rank in self.ballots), group.quorum)

    def dissenters(self, ranks: Iterable[int], *right: Claim) -> list[int]:
        """Those of ``ranks`` that put in none of the ``right`` values."""
        return [rank for rank in ranks if rank in self.ballots and self.ballots[rank].own not in right]

    def whereabouts(self) -> dict[int, Key | None]:
        """The exchange that each rank was in."""
        return {**dict.fromkeys(self.ballots, self.key), **self.strays}

    def holders(self, claim: Claim) -> list[int]:
        """The ranks that say that they have ``claim``'s bytes."""
        return [rank for rank, ballot in self.ballots.items() if claim in (ballot.own, ballot.result)]

    def fetch(
        self, claim: Claim, limit: int, *, into: memoryview | None = None, holders: Sequence[int] | None = None
    ) -> Payload | None:
        """Get the bytes of ``claim``, checked against its digest, or ``None`` if no holder hands them over.

        Args:
            claim: What to get.
            limit: The most bytes that may be allocated for it.
            into: Room of the claim's exact length, to be used instead.
            holders: Whom to ask, if not those whose ballots claim it.
        """
        if claim == NOTHING or claim.length > limit or (into is not None and len(into) != claim.length):
            return None
        holders = self.holders(claim) if holders is None else holders
        for data in (self.ballots[rank].bytes_of(claim) for rank in holders if rank in self.ballots):
            if data is not None and (payload := self._check(claim, data)) is not None:
                if into is not None:
                    into[:] = data
                return payload
        return self._download(claim, holders, into)

    def fetch_parcel(self, claim: Claim, at_hand: Iterable[Payload]) -> Parcel | None:
        """Get a parcel. Only those of its pieces travel that aren't ``at_hand``."""
        listing = self.fetch(claim, MAX_VALUE_BYTES)
        if listing is None or listing.length % CLAIM_BYTES:
            return None
        claims, known, pieces = listed_claims(listing.view), {piece.claim: piece for piece in at_hand}, []
        if sum(each.length for each in claims) > MAX_STATE_BYTES:
            return None
        for each in claims:
            piece = known.get(each) or self._download(each, self.holders(claim), None)
            if piece is None:
                return None
            pieces.append(piece)
        return Parcel(pieces)

    def obtain(
        self,
        claim: Claim,
        own: Payload | None,
        limit: int,
        *,
        into: memoryview | None = None,
        holders: Sequence[int] | None = None,
    ) -> Payload:
        """Get an agreed value, unless it is ``own``. A rank that has a parcel gets a parcel.

        Raises:
            DracoError: If no holder hands it over, though a quorum has an honest rank in it.
        """
        if own is not None and own.claim == claim:
            return own
        found: Payload | None
        if isinstance(own, Parcel):
            found = self.fetch_parcel(claim, own.pieces)
        else:
            found = self.fetch(claim, limit, into=into, holders=holders)
        if found is None:
            raise DracoError(
                f"A rank could not get the agreed value in {self.key} from any rank that claimed it. More ranks are"
                " faulty than this value has replicas to outvote. Check the hosts, then resume from the last"
                " checkpoint."
            )
        return found
