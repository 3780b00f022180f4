"""Votes on what a sharded lane has made. There is no slow way: no rank holds what it would take to try again."""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from blake3 import blake3
from torch import Tensor
from typing_extensions import override

from lightning_draco.compat.dtensors import local
from lightning_draco.compat.torch_internals import copy_each
from lightning_draco.digest.memory import is_plain
from lightning_draco.digest.payload import NOTHING, Claim, Parcel, Payload, listed_claims, view_of
from lightning_draco.errors import DracoError
from lightning_draco.protocol.keys import Key, Keys
from lightning_draco.protocol.lanes import Combined, Lane, LaneVote, Operation
from lightning_draco.protocol.messages import MAX_STATE_BYTES, Ballot
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.round import Round
from lightning_draco.protocol.tally import Disputed
from lightning_draco.reducers.base import Abort, Commit
from lightning_draco.reducers.traffic import Traffic

_UNLIKE_SHARDS = (
    "The shards ran different layers in {key}, or have gradients for different parameters. FSDP2 needs every shard to"
    " take the same way through the model, and would mix the gradients up."
)


class _InPlace(Operation):
    """The result is a parcel: a few bytes about it, and then tensors, which are hashed and mended where they lie.

    Attributes:
        summary: Those few bytes, once they are agreed.
    """

    def __init__(self, presence: Presence) -> None:
        self.summary = b""
        self._presence = presence
        self._made: Parcel | None = None

    @abstractmethod
    def _rooms(self) -> Sequence[Tensor | None]:
        """Where the tensors belong, given the ``summary``."""

    def _result(self, summary: bytes, tensors: Sequence[Tensor | None]) -> Combined:
        if len(self._presence.attendance.layout.lanes) == 1:
            tensors = [None] * len(tensors)
        self._made = Parcel([Payload([summary]), *(Payload([] if each is None else [each]) for each in tensors)])
        return Combined(self._made)

    @override
    def receive(self, round_: Round, claim: Claim, combined: Payload | None) -> Payload:
        own = self._made
        if own is not None and own.claim == claim:
            self.summary = bytes(own.pieces[0].view)
            return own
        listing, holders = round_.obtain(claim, None, MAX_STATE_BYTES), round_.holders(claim)
        first, *claims = listed_claims(listing.view)
        self.summary = bytes(round_.obtain(first, None, MAX_STATE_BYTES, holders=holders).view)
        rooms = self._rooms()
        if [each.length for each in claims] != [0 if room is None else room.nbytes for room in rooms]:
            raise DracoError(f"The ranks agreed on slices of other sizes in {round_.key}. More than `s` are faulty.")
        held = [NOTHING] * len(claims) if own is None else [piece.claim for piece in own.pieces[1:]]
        for room, right, wrong in zip(rooms, claims, held, strict=True):
            if room is not None and right.length and right != wrong:
                into = view_of(room) if room.is_cpu and is_plain(room) else None
                fetched = round_.obtain(right, None, MAX_STATE_BYTES, into=into, holders=holders)
                if into is None:
                    room.copy_(fetched.data.view(room.dtype).view(room.shape))
        return listing

    @override
    def repair(self, key: Key) -> Disputed:
        attendance = self._presence.attendance
        group = attendance.layout.group_of(attendance.rank)
        return Disputed(
            f"No quorum in {key}: the ranks {attendance.present(group.voters)} hold the same slice, but no"
            f" {group.quorum} of their lanes got the same result.{self._presence.shortage()} A sharded job can't"
            " compute it again."
        )


class _Gradients(_InPlace):
    """The lane has made the sums already. The summary holds what each shard put in, so that two lanes that different
    faults turned to NaN don't agree."""

    def __init__(self, presence: Presence, parameters: Sequence[Tensor], put_in: bytes, calls: bytes) -> None:
        super().__init__(presence)
        self._parameters = parameters
        self._marks = bytes(parameter.grad is not None for parameter in parameters)
        self._ballot = Ballot(Claim(len(put_in), put_in), own_bytes=blake3(calls + self._marks).digest(16))

    @property
    def are_shards_alike(self) -> bool:
        return bool(self.summary[-1])

    @override
    def contribute(self) -> Ballot:
        return self._ballot

    @override
    def combine(self, key: Key, lane: Lane, headers: Sequence[Ballot]) -> Combined:
        put_in = blake3(b"".join(header.own.pack() for header in headers)).digest()
        are_alike = len({header.own_bytes for header in headers}) == 1
        gradients = [None if each.grad is None else local(each.grad) for each in self._parameters]
        return self._result(self._marks + put_in + bytes([are_alike]), gradients)

    @override
    def own_claim(self, key: Key, contributed: Claim) -> Claim:
        is_alone = self._presence.attendance.layout.num_shards == 1
        return self._made.claim if is_alone and self._made is not None else contributed

    @override
    def _rooms(self) -> Sequence[Tensor | None]:
        for parameter, is_used in zip(self._parameters, self.summary, strict=False):
            if not is_used:
                parameter.grad = None
            elif parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
        return [None if each.grad is None else local(each.grad) for each in self._parameters]


class _Weights(_InPlace):
    """Each shard has updated some of the weights, and has them in its row."""

    def __init__(self, presence: Presence, traffic: Traffic, rows: Tensor, shard: int) -> None:
        super().__init__(presence)
        self._traffic = traffic
        self._rows = rows
        self._shard = shard

    @override
    def contribute(self) -> Ballot:
        return Ballot()

    @override
    def combine(self, key: Key, lane: Lane, headers: Sequence[Ballot]) -> Combined:
        self._traffic.run(lambda lane: lane.gather_slices(self._rows, self._rows[self._shard]))
        return self._result(b"weights", self._rooms())

    @override
    def own_claim(self, key: Key, contributed: Claim) -> Claim:
        return (Payload([self._rows[self._shard]]) if self._made is None else self._made.pieces[1 + self._shard]).claim

    @override
    def _rooms(self) -> Sequence[Tensor | None]:
        return self._rows.unbind()


class SliceVotes:
    """Ranks with the same shard hold the same slice. An outvoted one fetches it from them.

    Attributes:
        traffic: The lane's collectives.
    """

    def __init__(self, lanes: LaneVote, traffic: Traffic, presence: Presence, keys: Keys) -> None:
        self.traffic = traffic
        self._lanes = lanes
        self._presence = presence
        self._keys = keys
        self._layout, self._rank = presence.attendance.layout, presence.attendance.rank

    def require_whole_lane(self) -> None:
        """Before a gather that a script may have left to one rank, which would wait for the others in vain."""
        if self._presence.attendance.is_apart:
            return
        with self._presence.guard():
            if isinstance(self._lanes.open(self._keys.ahead_of("a gather outside a step"), NOTHING), Combined):
                raise DracoError(
                    f"Rank {self._rank} calls the sharded model in a hook, and the rest of its lane doesn't. Each layer"
                    " needs all shards' slices, so call the model on every rank, and leave only the logging to rank 0."
                )

    def settle_gradients(self, key: Key, parameters: Sequence[Tensor]) -> Commit | Abort:
        """Give FSDP2's ``parameters`` the gradients that a quorum of lanes has."""
        operation = _Gradients(self._presence, parameters, *self.traffic.take_put_in())
        outcome = self._lanes.run(key, operation, "gradient")
        if isinstance(outcome, Disputed):
            return Abort(outcome.reason, [self._layout.group_of(self._rank)])
        if not operation.are_shards_alike:
            raise DracoError(_UNLIKE_SHARDS.format(key=key))
        return Commit(outcome.suspects)

    @torch.no_grad()
    def share_weights(self, partition: Sequence[Sequence[Tensor]]) -> None:
        """Give each list of parameters the values that it has on its shard. No wrong one reaches a lane-mate's."""
        sizes, shard = [[each.numel() for each in part] for part in partition], self._layout.shard_of(self._rank)
        like = next(each for part in partition for each in part)
        rows = like.new_empty(len(partition), max(map(sum, sizes)))
        views = [
            [flat.view(each.shape) for flat, each in zip(row[: sum(lengths)].split(lengths), part, strict=False)]
            for row, lengths, part in zip(rows, sizes, partition, strict=True)
        ]
        copy_each(views[shard], list(partition[shard]))
        rows[shard, sum(sizes[shard]) :] = 0
        with self._presence.guard():
            operation = _Weights(self._presence, self.traffic, rows, shard)
            outcome = self._lanes.run(self._keys.next("updated weights"), operation, "state")
            if isinstance(outcome, Disputed):
                raise DracoError(f"{outcome.reason} Check their hosts, then resume from the last checkpoint.")
        copy_each([each for part in partition for each in part], [view for part in views for view in part])
