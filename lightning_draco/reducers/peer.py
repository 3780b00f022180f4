"""The peer topology: sum in each lane, and vote on the sum. No machine is trusted."""

from collections.abc import Sequence

import torch
from torch import Tensor
from typing_extensions import override

from lightning_draco.digest.checksum import checksum
from lightning_draco.digest.payload import Claim, Payload, view_of
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.lanes import Combined, Lane, LaneVote, Operation
from lightning_draco.protocol.layout import Group, Layout
from lightning_draco.protocol.messages import MAX_STATE_BYTES, Ballot
from lightning_draco.protocol.round import Round
from lightning_draco.protocol.tally import Disputed
from lightning_draco.reducers.base import Abort, Commit, Reducer
from lightning_draco.reducers.flat import FlatGradients
from lightning_draco.timing import Phases


class PeerReducer(Reducer):
    """For the repetition code."""

    def __init__(
        self, agreement: Agreement, lanes: LaneVote, layout: Layout, device: torch.device, phases: Phases
    ) -> None:
        self.flat = FlatGradients(device)
        self.shards = (layout.shard_of(agreement.rank),)
        self._agreement = agreement
        self._lanes = lanes
        self._group = layout.group_of(agreement.rank)
        self.judges = self._group.voters
        self._num_shards = layout.num_shards
        self._phase = phases
        self._has_changed = False

    @override
    def submit(self, parameters: Sequence[Tensor]) -> Tensor:
        with self._phase("encode"):
            self.flat.select(parameters)
            self.flat.pack()
        return self.flat.values

    @override
    def finish(self, key: Key) -> Commit | Abort:
        total = _Sum(self.flat, self._agreement, self._group, self._num_shards, self._phase)
        outcome = self._lanes.run(key, total, "gradient")
        if isinstance(outcome, Disputed):
            return Abort(outcome.reason, [self._group])
        self._has_changed = total.has_changed
        return Commit(outcome.suspects)

    @override
    def apply(self) -> None:
        if self._has_changed or self.flat.has_sparse:
            with self._phase("decode"):
                self.flat.unpack()

    @override
    def replicas_of(self, suspect: int) -> Sequence[int]:
        return self._group.voters


class _Sum(Operation):
    """The mean of one step's gradients, in the flat buffer.

    Attributes:
        has_changed: Whether the buffer holds anything but the rank's own gradient. With one shard it seldom does.
    """

    def __init__(
        self, flat: FlatGradients, agreement: Agreement, group: Group, num_shards: int, phases: Phases
    ) -> None:
        self.has_changed = False
        self._flat = flat
        self._agreement = agreement
        self._group = group
        self._num_shards = num_shards
        self._phase = phases
        self._is_voted = len(group.members) > 1

    @override
    def contribute(self) -> Ballot:
        if not self._is_voted:
            return Ballot()
        self._own = Payload([host := self._flat.to_host()])
        return Ballot(checksum(host) if self._num_shards > 1 else self._own.claim)

    @override
    def combine(self, key: Key, lane: Lane, headers: Sequence[Ballot]) -> Combined:
        if self._num_shards > 1:
            with self._phase("communicate"):
                # Scaling first, as DDP does, keeps a half-precision sum from overflowing.
                self._flat.values.mul_(1 / self._num_shards)
                lane.sum(key, self._flat.buffer)
            self.has_changed = True
        with self._phase("encode"):
            if not self._is_voted:
                return Combined(Payload([]))
            # With the shards' checksums, two lanes that different faults turned to NaN don't agree.
            checksums = Payload([header.own.digest for header in headers]).claim.digest
            return Combined(Payload([self._flat.to_host()]) if self._num_shards > 1 else self._own, checksums)

    @override
    def receive(self, round_: Round, claim: Claim, combined: Payload | None) -> Payload:
        if combined is not None and combined.claim == claim:
            return combined
        with self._phase("encode"):
            host = self._flat.to_host()
        agreed = round_.obtain(claim, None, MAX_STATE_BYTES, into=view_of(host))
        self._take(host)
        return agreed

    @override
    def repair(self, key: Key) -> Disputed | None:
        with self._phase("encode"):
            self._flat.pack()
            host = self._flat.to_host()
        vouched = self._agreement.vouch(key, self._group, Payload([host]), "gradient", into=view_of(host))
        self._take(host)
        return vouched if isinstance(vouched, Disputed) else None

    def _take(self, host: Tensor) -> None:
        self._flat.buffer.copy_(host)
        self.has_changed = True
