"""Metrics, decisions and state, voted like gradients."""

import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_draco.errors import DracoError
from lightning_draco.exchange import codec
from lightning_draco.exchange.forum import Meeting
from lightning_draco.exchange.layout import Group
from lightning_draco.exchange.payload import NOTHING, Claim, Payload
from lightning_draco.exchange.vote import NoQuorumError, Voter
from lightning_draco.probes import Fault, Kind

MAX_VALUE_BYTES = 4 << 30
MAX_STATE_BYTES = 1 << 40

_NONE = codec.encode(None).claim


class Values:
    """Collectives on plain values, in which each group acts as one reliable rank.

    Args:
        voter: The vote primitive.
        exact: Whether honest replicas hold the same bits. If not, a group's value is its members' median.
    """

    def __init__(self, voter: Voter, *, exact: bool) -> None:
        self._voter = voter
        self._forum = voter.forum
        self._layout = voter.forum.layout
        self._exact = exact

    def gather(self, label: str, value: Any) -> list[Any]:
        """Return each shard's voted value, in shard order."""
        own = _encode(self._forum.probes.outgoing("metric", value), MAX_VALUE_BYTES)
        meeting = self._forum.meet(label, own)
        if not self._exact:
            return self._medians(meeting, own)
        try:
            winners = self._voter.decide(meeting, self._layout.groups, "metrics")
        except NoQuorumError as error:
            advice = (
                " A synced value must follow from the shard's data and the model alone. Log a time, a memory reading or"
                " anything else that is one rank's own without `sync_dist=True`, and split data by"
                " `trainer.strategy.shard_index`, not by the global rank."
            )
            raise self._forum.fail(DracoError(f"{error}{advice}")) from None
        found = self._obtain(meeting, own, winners, MAX_VALUE_BYTES)
        return [codec.decode(found[winner]) for winner in winners]

    def _medians(self, meeting: Meeting, own: Payload) -> list[Any]:
        claims = {rank: meeting.claim_of(rank) for group in self._layout.groups for rank in group.voters}
        wanted = {claim for claim in claims.values() if claim and claim.length <= MAX_VALUE_BYTES}
        decoded = {}
        for claim, data in self._voter.fetch(meeting, own, wanted).items():
            with suppress(DracoError):
                decoded[claim] = codec.decode(data)
        results = []
        for group in self._layout.groups:
            # Tensors of one shape may differ in their last bits, or a count by a close call. The rest must match.
            alike: dict[Any, list[Any]] = {}
            for claim in filter(None, (claims[rank] for rank in group.voters)):
                if claim in decoded:
                    value = decoded[claim]
                    is_real = isinstance(value, Tensor) and not (value.is_complex() or value.is_sparse)
                    alike.setdefault((value.shape, value.dtype) if is_real else claim, []).append(value)
            key, most = max(alike.items(), key=lambda item: len(item[1]), default=(NOTHING, []))
            if len(most) < group.quorum:
                raise self._voter.unobtainable(meeting)
            results.append(most[0] if isinstance(key, Claim) else torch.stack(most).sort(dim=0).values[len(most) // 2])
        return results

    def adopt(
        self, label: str, value: Any, groups: Sequence[Group], blame: Kind | None, *, needed: bool = True
    ) -> tuple[Any, Claim]:
        """Return the state that ``groups`` agree on, and its claim.

        Objects that can't be sent stay each rank's own. If this rank's value is the agreed one, or it is not
        ``needed`` here, ``value`` itself is returned. ``None`` stands for having nothing: it is no fault, and a group
        that agrees on it takes the other groups' value.
        """
        opaque: list[Any] = []
        own = _encode(value, MAX_STATE_BYTES, opaque)
        is_source = any(self._voter.rank in group.members for group in groups)
        meeting = self._forum.meet(label, own if is_source else None)
        winners = self._voter.decide(meeting, groups, None)
        first, agreed = next(((shard, won) for shard, won in enumerate(winners) if won != _NONE), (0, _NONE))
        for shard, winner in enumerate(winners):
            if winner not in (agreed, _NONE):
                raise NoQuorumError(
                    f"Shards {first} and {shard} each agree within their group, but differ in {meeting.header}."
                )
        if blame is not None and agreed != _NONE:
            for rank in (rank for group in groups for rank in group.members):
                if meeting.claim_of(rank) not in (agreed, _NONE, None):
                    self._forum.ledger.witness(Fault(rank, blame, meeting.header.step))
        wanted = [] if not needed or (is_source and own.claim == agreed) else [agreed]
        found = self._obtain(meeting, own if is_source else None, wanted, MAX_STATE_BYTES)
        return (codec.decode(found[agreed], opaque) if wanted else value), agreed

    def settle(self, label: str, value: Any, *, blame: bool) -> tuple[Any, bool]:
        """Return the value that all but ``max_adversaries`` fault domains hold, or else rank 0's.

        The second result says whether rank 0 was outvoted.
        """
        opaque: list[Any] = []
        own = _encode(value, MAX_STATE_BYTES, opaque)
        meeting = self._forum.meet(label, own)
        chosen = meeting.claim_of(0)
        if not self._forum.has_server:
            for claim, _ in Counter(map(meeting.claim_of, meeting.heard)).most_common():
                dissenters = [rank for rank in meeting.heard if meeting.claim_of(rank) != claim]
                if claim is not None and self._layout.count_domains(dissenters) <= self._forum.max_adversaries:
                    chosen = claim
                    for rank in dissenters if blame else ():
                        self._forum.ledger.witness(Fault(rank, "state", meeting.header.step))
                    break
        agreed = self._spread(meeting, own, chosen, MAX_STATE_BYTES)
        return (value if agreed is own else codec.decode(agreed.data, opaque)), chosen != meeting.claim_of(0)

    def broadcast(self, value: Any, source: int) -> Any:
        """Return ``source``'s value, the same on all honest ranks.

        Text and truth values (a path, a clock's verdict) are one rank's by nature. Numbers could steer an update, so
        they are checked against what the source's replicas passed in, where those computed them too.
        """
        group = self._layout.group_of(source)
        own = None
        if self._voter.rank == source:
            own = _encode(value, MAX_VALUE_BYTES)
        elif self._voter.rank in group.voters and _has_numbers(value, nonzero=True):
            with suppress(TypeError, ValueError):
                own = _encode(value, MAX_VALUE_BYTES)
        meeting = self._forum.meet(f"broadcast from rank {source}", own)
        agreed = self._spread(meeting, own, meeting.claim_of(source), MAX_VALUE_BYTES)
        result = value if agreed is own else codec.decode(agreed.data)
        replicas = meeting.winner(group)
        if not self._exact or replicas == agreed.claim:
            return result
        if replicas not in (None, NOTHING):
            raise self._forum.fail(
                DracoError(
                    f"In {meeting.header}, {self._forum.channel.name([source])} sent other numbers than its replicas"
                    " passed in. Either it is faulty, or they passed a stale value: pass `None` on ranks that only"
                    " receive."
                )
            )
        if self._voter.rank == 0 and _has_numbers(result, nonzero=False):
            warnings.warn(
                f"`broadcast` took numbers on the word of rank {source} alone. If they steer training, compute them on"
                " every rank and pass them in there too, so that they can be checked.",
                stacklevel=3,
            )
        return result

    def _spread(self, meeting: Meeting, own: Payload | None, chosen: Claim | None, limit: int) -> Payload:
        """Fetch the chosen bytes, then vote on what arrived, since their holder may have told each rank another."""
        held = own if own is not None and own.claim == chosen else None
        wanted = [chosen] if held is None and chosen is not None and chosen.length <= limit else []
        for data in self._voter.fetch(meeting, own, wanted).values():
            held = Payload([data])
        echo = self._forum.meet(f"{meeting.header.label.decode(errors='ignore')}, echoed", held)
        groups = [Group((0,))] if self._forum.has_server else self._layout.groups
        winners = {echo.winner(group) for group in groups}
        winner = winners.pop()
        if winners or winner is None or winner == NOTHING:
            message = f"The ranks were sent different values, or none, in {meeting.header}. Its source is faulty."
            raise self._forum.fail(DracoError(message))
        if held is not None and held.claim == winner:
            self._voter.fetch(echo, held, ())
            return held
        return Payload([self._obtain(echo, held, [winner], limit)[winner]])

    def _obtain(self, meeting: Meeting, own: Payload | None, wanted: list[Claim], limit: int) -> dict[Claim, Tensor]:
        found = self._voter.fetch(meeting, own, {claim for claim in wanted if claim.length <= limit})
        if any(claim not in found for claim in wanted):
            raise self._voter.unobtainable(meeting)
        return found


def _encode(value: Any, limit: int, opaque: list[Any] | None = None) -> Payload:
    payload = codec.encode(value, opaque)
    if payload.length > limit:
        raise ValueError(f"A value of {payload.length:,} bytes is over the limit of {limit:,}. Send it in parts.")
    return payload


def _has_numbers(value: Any, *, nonzero: bool, depth: int = 0) -> bool:
    if isinstance(value, dict | list | tuple) and depth < codec.MAX_DEPTH:
        items = value.values() if isinstance(value, dict) else value
        return any(_has_numbers(item, nonzero=nonzero, depth=depth + 1) for item in items)
    if isinstance(value, Tensor | np.ndarray | np.number):
        return value.dtype not in (torch.bool, bool) and (not nonzero or bool(value.any()))
    return type(value) in (int, float) and (not nonzero or value != 0)
