"""The vote-and-repair primitive that carries gradients, sums, metrics and state."""

import struct
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from lightning_draco.errors import DracoError
from lightning_draco.exchange.envelope import INLINE_BYTES, Flag
from lightning_draco.exchange.forum import Forum, Meeting
from lightning_draco.exchange.layout import Group
from lightning_draco.exchange.payload import NOTHING, Claim, Payload, as_tensor, bytes_of
from lightning_draco.probes import Fault, Kind

# What the sender has, what it wants, and whether it asks for an audit.
_HANDSHAKE = struct.Struct("<Q32sQ32s?")


class NoQuorumError(DracoError):
    """No value has a majority in ``group``. All honest ranks raise this in the same exchange."""

    def __init__(self, message: str, group: Group | None = None) -> None:
        super().__init__(message)
        self.group = group


class Voter:
    """Finds the right claim in a meeting, and fetches its bytes from a rank that has them.

    Attributes:
        audit_peers: The peers that asked this rank for an audit, or that it asked, each with the step.
        wants_audit: Whether this rank asked.
    """

    def __init__(self, forum: Forum) -> None:
        self.forum = forum
        self.rank = forum.channel.rank
        self.audit_peers: dict[int, int] = {}
        self.wants_audit = False
        self._channel = forum.channel
        self._probes = forum.probes

    def decide(self, meeting: Meeting, groups: Sequence[Group], blame: Kind | None) -> list[Claim]:
        """Return each group's winner, and record the members that claim something else as faults of kind ``blame``.

        Raises:
            NoQuorumError: If a group has no winner.
        """
        with self._probes.phase("decode"):
            winners = [self._winner(meeting, group) for group in groups]
            for group, winner in zip(groups, winners, strict=True):
                if blame is not None:
                    self._blame(meeting, group, winner, blame)
        return winners

    def _winner(self, meeting: Meeting, group: Group) -> Claim:
        winner = meeting.winner(group)
        if winner is not None:
            return winner
        if len(group.voters) == 1:
            raise self.forum.fail(self.forum.out_of_step(meeting))
        raise NoQuorumError(
            f"No quorum in {meeting.header}: {self._channel.name(group.voters)} compute the same shard, but no"
            f" {group.quorum} of them agree.",
            group,
        )

    def _blame(self, meeting: Meeting, group: Group, winner: Claim, kind: Kind) -> None:
        # A wrong sum may be the work of any rank in the lane, so it is held against the lane.
        for lane, rank in enumerate(group.voters if kind == "lane" else group.members):
            if meeting.claim_of(rank) not in (winner, None):
                self.forum.ledger.witness(Fault(lane if kind == "lane" else rank, kind, meeting.header.step))

    def agree_in_place(
        self, label: str, buffer: Tensor, *, blame: Kind, everyone: bool, has_value: bool = True
    ) -> bool:
        """Make ``buffer`` hold what a quorum of this rank's group holds, and return whether that changed it.

        Args:
            label: Names the exchange, and must tell buffers of different sizes apart.
            buffer: A contiguous CPU tensor.
            blame: The kind of fault that another value is. A wrong "gradient" makes its rank ask for an audit.
            everyone: Whether all ranks meet, and so learn of every group's faults, or only the group.
            has_value: False for a rank that only fetches.
        """
        layout = self.forum.layout
        group = layout.group_of(self.rank)
        own = Payload([buffer]) if has_value else None
        meeting = self.forum.meet(label, own, within=None if everyone else group, inline=False)
        groups = layout.groups if everyone else (group,)
        winner = self.decide(meeting, groups, blame)[groups.index(group)]
        if own is not None and own.claim == winner:
            self.fetch(meeting, own, (), peers=group.members)
            return False
        if winner.length != buffer.nbytes:
            raise self.unobtainable(meeting)
        found = self.fetch(meeting, None, [winner], peers=group.members, into=buffer, ask_audit=blame == "gradient")
        if winner not in found:
            raise self.unobtainable(meeting)
        bytes_of(buffer).copy_(found[winner])  # nothing to do, unless a peer put the bytes in its envelope
        return True

    def fetch(
        self,
        meeting: Meeting,
        own: Payload | None,
        wanted: Collection[Claim],
        *,
        peers: Sequence[int] | None = None,
        into: Tensor | None = None,
        ask_audit: bool = False,
    ) -> dict[Claim, Tensor]:
        """Get the ``wanted`` bytes, checked against their digests, and hand ``own`` to the peers that want it.

        Every rank in a meeting must call this, or none. Whether two ranks shake hands follows only from what those two
        told each other, so a liar can't leave an honest rank waiting for another. All ranks take their peers in
        ascending order, which rules out a cycle of waits.
        """
        found = {own.claim: own.data} if own is not None and own.claim in wanted else {}
        for envelope in meeting.heard.values():
            if envelope.claim in wanted and envelope.claim not in found and envelope.claim.length <= INLINE_BYTES:
                inline = Payload([envelope.inline])
                if inline.claim == envelope.claim:
                    found[envelope.claim] = inline.data
        for peer in sorted(meeting.told if peers is None else set(peers) - {self.rank}):
            heard, told = meeting.heard[peer], meeting.told[peer]
            if heard.claim != told.claim and (heard.flags | told.flags) & Flag.TRADES:
                want = heard.claim if heard.claim in wanted and heard.claim not in found else NOTHING
                data = self.trade(peer, own, want, meeting.header.step, into=into, ask_audit=ask_audit)
                if data is not None:
                    found[want] = data
        return found

    def trade(
        self,
        peer: int,
        own: Payload | None,
        want: Claim,
        step: int,
        *,
        into: Tensor | None = None,
        ask_audit: bool = False,
    ) -> Tensor | None:
        """Shake hands with one peer, swap what each wants of the other, and return the wanted bytes if they came."""
        have, doing = NOTHING if own is None else own.claim, f"in a repair at step {step}"
        reply = torch.zeros(_HANDSHAKE.size, dtype=torch.uint8, device="cpu")
        self._channel.transfer({peer: as_tensor(_HANDSHAKE.pack(*have, *want, ask_audit))}, {peer: reply}, doing)
        *claims, asked = _HANDSHAKE.unpack(reply.numpy().tobytes())
        peer_has, peer_wants = Claim(*claims[:2]), Claim(*claims[2:])
        if ask_audit or asked:
            self.audit_peers[peer] = step
            self.wants_audit |= ask_audit
        sends, receives = {}, {}
        if own is not None and peer_wants == have:
            sends[peer] = self._probes.outgoing("repair", own.data, peer)
        if want != NOTHING and peer_has == want:
            receives[peer] = (
                torch.empty(want.length, dtype=torch.uint8, device="cpu") if into is None else bytes_of(into)
            )
        self._channel.transfer(sends, receives, doing)
        if not receives:
            return None
        with self._probes.phase("encode"):
            if Payload([receives[peer]]).claim == want:
                return receives[peer]
        self.forum.ledger.witness(Fault(peer, "protocol", step))
        return None

    def unobtainable(self, meeting: Meeting) -> DracoError:
        """The error for a winner whose bytes no peer would hand over."""
        return self.forum.fail(
            DracoError(
                f"Rank {self.rank} could not get the agreed value in {meeting.header} from any rank that claimed it."
                " More ranks are faulty than this value has replicas to outvote. Check the hosts, then resume from the"
                " last checkpoint."
            )
        )
