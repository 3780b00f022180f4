"""What all ranks do together on bytes, whatever the topology. Each group acts as one reliable rank."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal, NamedTuple

from lightning_draco.digest.payload import NOTHING, Claim, Parcel, Payload
from lightning_draco.protocol import codec
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.layout import Group
from lightning_draco.protocol.messages import MAX_VALUE_BYTES, FaultKind
from lightning_draco.protocol.operations import join
from lightning_draco.protocol.roster import Roster
from lightning_draco.protocol.round import Round
from lightning_draco.protocol.tally import Agreed, Disputed

# Whose state counts. On the server topology it is that of the server's jury, or else the server's.
Holders = Literal["every shard", "any shard", "shard 0"]

NONE = codec.encode(None).claim


class Broadcast(NamedTuple):
    """A source's value. ``is_unchecked`` is true on one rank if the source's replicas had no say in it.

    ``is_stand_in`` says that the source is absent, and that this is the value of its first replica that isn't.
    """

    payload: Payload
    is_unchecked: bool
    is_stand_in: bool = False


class Collectives(ABC):
    """All ranks call each method together. ``blame`` is the kind of fault that an outvoted value is, if it is one.

    A ``Disputed`` may reach only the group that has no quorum, which then stops and so tells the others.
    """

    @abstractmethod
    def gather(
        self, key: Key, own: Payload, blame: FaultKind | None, default: Payload | None = None
    ) -> list[Payload] | Disputed:
        """Each shard's value. A ``default`` stands in for that of a group with no quorum."""

    @abstractmethod
    def words(self, key: Key, own: Payload) -> list[Payload] | Disputed:
        """What each shard's voters put in, with no vote on it: see `join_words`. Empty where a liar got in the way."""

    @abstractmethod
    def adopt(
        self, key: Key, own: Payload, holders: Holders, blame: FaultKind | None, needed: bool
    ) -> tuple[Claim, Payload] | Disputed:
        """The state that ``holders`` agree on, and its bytes if they are ``needed``. An encoded ``None`` abstains."""

    @abstractmethod
    def share(self, key: Key, own: Parcel, blame: FaultKind | None) -> Parcel | Disputed:
        """Shard 0's parcel."""

    @abstractmethod
    def settle(self, key: Key, own: Parcel, blame: FaultKind | None) -> Parcel | Disputed:
        """The parcel that all ranks of a quorum of lanes hold, or else rank 0's. On the server topology, rank 0's."""

    @abstractmethod
    def broadcast(
        self, key: Key, own: Payload | None, source: int, offer: Callable[[], Payload] | None = None
    ) -> Broadcast | Disputed:
        """The value of the rank ``source``. If its replicas agree on another, that is a dispute.

        If it is absent, its first replica that isn't sends its ``offer``.
        """

    @abstractmethod
    def anyone(self, key: Key, own: bool) -> bool:
        """Whether ``own`` is true for some shard whose state counts."""

    @abstractmethod
    def common_signals(self, key: Key, heard: int) -> int:
        """Which of the signals that this rank has ``heard`` of all ranks have. With none, nothing is sent."""


def join_words(round_: Round, group: Group, own: Payload) -> Payload:
    """Join what each voter of ``group`` put in. The part of one that hands nothing over is empty."""
    claims = (round_.ballots[rank].own if rank in round_.ballots else NOTHING for rank in group.voters)
    limit = MAX_VALUE_BYTES // (len(group.voters) + 1)
    words = (own if claim == own.claim else round_.fetch(claim, limit) for claim in claims)
    return join([b"" if word is None else word.view for word in words])


def check_source(
    round_: Round, group: Group, source: int, roster: Roster, *, lacks_lanes: bool = False
) -> Disputed | bool:
    """Compare a broadcast's value with what its source's replicas passed in, and return whether they had no say.

    Where the job ``lacks_lanes``, those that passed in other numbers may be all that is left of a quorum.
    """
    replicas, ballot = round_.tally_own(group), round_.ballots.get(source)
    if not isinstance(replicas, Agreed):
        if not (lacks_lanes and ballot is not None and round_.dissenters(group.voters, ballot.own, NOTHING)):
            return True
    elif replicas.value == NOTHING:
        return True
    elif ballot is None or ballot.own == replicas.value:
        return False
    return Disputed(
        f"In {round_.key}, {roster.name([source])} sent other numbers than its replicas passed in. Either it is faulty,"
        " or they passed a stale value: pass `None` on ranks that only receive."
    )


def faulty_source(key: Key) -> Disputed:
    """The outcome where one rank's word was to be taken, and the ranks don't have the same."""
    return Disputed(f"The ranks were sent different values, or none, in {key}. Its source is faulty.")
