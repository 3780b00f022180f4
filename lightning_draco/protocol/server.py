"""The collectives where rank 0 is trusted."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from typing_extensions import override

from lightning_draco.digest.payload import Claim, Parcel, Payload, listed_claims
from lightning_draco.errors import DracoError
from lightning_draco.protocol import codec
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.collectives import (
    NONE,
    Broadcast,
    Collectives,
    Holders,
    check_source,
    faulty_source,
    join_words,
)
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.layout import Group, Layout
from lightning_draco.protocol.messages import MAX_STATE_BYTES, MAX_VALUE_BYTES, FaultKind
from lightning_draco.protocol.operations import as_parcel, join, split
from lightning_draco.protocol.roster import Roster
from lightning_draco.protocol.round import Round
from lightning_draco.protocol.star import SERVER, Star, Verdict
from lightning_draco.protocol.tally import Agreed, Disputed, tally


class ServerCollectives(Collectives):
    """The server holds each group's vote.

    Args:
        jury: The ranks that can outvote the server's own state.
        exact: Whether honest replicas hold the same bits. If not, a group's value is its members' median.
    """

    def __init__(
        self, agreement: Agreement, star: Star, layout: Layout, roster: Roster, *, jury: Group, exact: bool
    ) -> None:
        self._agreement = agreement
        self._star = star
        self._layout = layout
        self._roster = roster
        self._jury = jury
        self._exact = exact

    @override
    def gather(
        self, key: Key, own: Payload, blame: FaultKind | None, default: Payload | None = None
    ) -> list[Payload] | Disputed:
        def decide(round_: Round) -> Verdict | Disputed:
            parts = []
            for group in self._layout.groups:
                part = self._voted(round_, group, own, blame) if self._exact else _median_of(round_, group, own)
                if isinstance(part, Disputed):
                    if default is None:
                        return part
                    part = default
                parts.append(part.view)
            return _verdict(join(parts))

        verdict = self._star.call(key, own, decide)
        return verdict if isinstance(verdict, Disputed) else split(verdict.payload, self._layout.num_shards)

    @override
    def words(self, key: Key, own: Payload) -> list[Payload] | Disputed:
        def decide(round_: Round) -> Verdict:
            return _verdict(join([join_words(round_, group, own).view for group in self._layout.groups]))

        verdict = self._star.call(key, own, decide)
        return verdict if isinstance(verdict, Disputed) else split(verdict.payload, self._layout.num_shards)

    @override
    def adopt(
        self, key: Key, own: Payload, holders: Holders, blame: FaultKind | None, needed: bool
    ) -> tuple[Claim, Payload] | Disputed:
        def decide(round_: Round) -> Verdict:
            agreed = round_.tally_own(self._jury)
            if not isinstance(agreed, Agreed) or agreed.value == NONE:
                return _verdict(own)  # with no majority against them, those who differ aren't named
            if holders != "every shard":  # or else it is whole groups that differ, which is the script's doing
                self._agreement.blame(key, round_.dissenters(sorted(round_.ballots), agreed.value, NONE), blame)
            return _verdict(round_.obtain(agreed.value, own, MAX_STATE_BYTES))

        verdict = self._star.call(key, own, decide, needed=needed)
        return verdict if isinstance(verdict, Disputed) else (verdict.claim, verdict.payload)

    @override
    def share(self, key: Key, own: Parcel, blame: FaultKind | None) -> Parcel | Disputed:
        def decide(round_: Round) -> Verdict | Disputed:
            group, *others = self._layout.groups
            for other in others:  # their buffers are about to be replaced, but a rank may have made more of them
                self._agreement.judge(round_, other, blame)
            is_voted = self._exact or isinstance(round_.tally_own(group), Agreed)
            voted = self._voted(round_, group, own, blame) if is_voted else _median_parcel(round_, group, own)
            return voted if isinstance(voted, Disputed) else _verdict(voted)

        verdict = self._star.call(key, own, decide)
        return verdict if isinstance(verdict, Disputed) else as_parcel(verdict.payload)

    @override
    def settle(self, key: Key, own: Parcel, blame: FaultKind | None) -> Parcel | Disputed:
        verdict = self._star.call(key, own, lambda _: _verdict(own))
        return verdict if isinstance(verdict, Disputed) else as_parcel(verdict.payload)

    @override
    def broadcast(
        self, key: Key, own: Payload | None, source: int, offer: Callable[[], Payload] | None = None
    ) -> Broadcast | Disputed:
        is_unchecked = False

        def decide(round_: Round) -> Verdict | Disputed:
            nonlocal is_unchecked
            check = self._exact and check_source(round_, self._layout.group_of(source), source, self._roster)
            if isinstance(check, Disputed):
                return check
            is_unchecked, given = check, own if source == SERVER else None
            if source != SERVER and source in round_.ballots:
                given = round_.fetch(round_.ballots[source].own, MAX_VALUE_BYTES, holders=[source])
            return faulty_source(key) if given is None else _verdict(given)

        verdict = self._star.call(key, own, decide)
        return verdict if isinstance(verdict, Disputed) else Broadcast(verdict.payload, is_unchecked)

    @override
    def anyone(self, key: Key, own: bool) -> bool:
        yes = Payload([b"yes"])

        def decide(round_: Round) -> Verdict:
            return _verdict(yes if own or round_.tally_own(self._jury) == Agreed(yes.claim) else Payload([b""]))

        verdict = self._star.call(key, yes if own else None, decide)
        return isinstance(verdict, Verdict) and verdict.claim.length > 0

    @override
    def common_signals(self, key: Key, heard: int) -> int:
        return heard  # the server tells all ranks the same

    def _voted(self, round_: Round, group: Group, own: Payload, blame: FaultKind | None) -> Payload | Disputed:
        if len(group.voters) == 1 and group.voters[0] in round_.strays:
            return Disputed(self._roster.out_of_step(round_.whereabouts()))
        agreed = self._agreement.judge(round_, group, blame)
        return agreed if isinstance(agreed, Disputed) else round_.obtain(agreed.value, own, MAX_VALUE_BYTES)


def _verdict(payload: Payload) -> Verdict:
    return Verdict(payload.claim, payload)


def _claims(round_: Round, group: Group) -> Iterator[Claim]:
    return (round_.ballots[rank].own for rank in group.voters if rank in round_.ballots)


def _median_of(round_: Round, group: Group, own: Payload) -> Payload | Disputed:
    payloads = (own if claim == own.claim else round_.fetch(claim, MAX_VALUE_BYTES) for claim in _claims(round_, group))
    if (median := _median(filter(None, payloads), group.quorum)) is None:
        return Disputed(f"No quorum in {round_.key}: no {group.quorum} replicas of a shard sent values of one kind.")
    return median


def _median_parcel(round_: Round, group: Group, own: Parcel) -> Parcel:
    """A piece with no median stays the server's."""
    columns = [[piece] for piece in own.pieces]
    for rank in (rank for rank in group.voters if rank != SERVER and rank in round_.ballots):
        # No quorum vouches for these lengths, so they may be no more than the server's own.
        listing = round_.fetch(round_.ballots[rank].own, own.length, holders=[rank])
        if listing is not None and listing.length == own.length:
            for column, claim in zip(columns, listed_claims(listing.view), strict=True):
                piece = column[0] if claim == column[0].claim else round_.fetch(claim, column[0].length, holders=[rank])
                column += [] if piece is None else [piece]
    return Parcel([_median(column, group.quorum) or column[0] for column in columns])


def _median(payloads: Iterable[Payload], quorum: int) -> Payload | None:
    """Tensors of one shape, and of one name if they have one, may differ in their last bits. All else must match."""
    payloads = list(payloads)
    if isinstance(same := tally((payload.claim for payload in payloads), quorum), Agreed):
        return next(payload for payload in payloads if payload.claim == same.value)
    tensors: list[tuple[tuple[str | None, torch.Size, torch.dtype, bool], Tensor]] = []
    for payload in payloads:
        value: Any = None
        with suppress(DracoError):
            value = codec.decode(payload.data)
        is_named = isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], str)
        name, value = value if is_named else (None, value)
        if isinstance(value, Tensor) and not (value.is_complex() or value.is_sparse):
            tensors.append(((name, value.shape, value.dtype, codec.belongs_on_device(value)), value))
    agreed = tally((kind for kind, _ in tensors), quorum)
    if isinstance(agreed, Disputed):
        return None
    alike = [value for kind, value in tensors if kind == agreed.value]
    # Written over a decoded tensor, so that it keeps that one's place.
    median = alike[0].copy_(torch.stack(alike).sort(dim=0).values[len(alike) // 2])
    return codec.encode(median if agreed.value[0] is None else (agreed.value[0], median), places=True)
