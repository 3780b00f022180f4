"""Opens every exchange: ranks swap envelopes, and learn whether they are in step."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from lightning_draco.errors import DracoError
from lightning_draco.exchange.channel import Channel
from lightning_draco.exchange.envelope import ENVELOPE_BYTES, INLINE_BYTES, LABEL_BYTES, Envelope, Flag, Header
from lightning_draco.exchange.layout import Group, Layout
from lightning_draco.exchange.ledger import Ledger
from lightning_draco.exchange.payload import NOTHING, Claim, Payload, as_tensor
from lightning_draco.probes import Fault, Probes


@dataclass(frozen=True)
class Meeting:
    """One rank's view of one exchange. A faulty rank may have told each peer something else.

    Attributes:
        header: The exchange that this rank is in.
        heard: Every participant's envelope, this rank's included.
        told: The envelope that each peer got from this rank.
    """

    header: Header
    heard: dict[int, Envelope]
    told: dict[int, Envelope]

    def claim_of(self, rank: int) -> Claim | None:
        """What ``rank`` claims, or ``None`` if its envelope is for another exchange."""
        envelope = self.heard[rank]
        return envelope.claim if envelope.header == self.header else None

    def winner(self, group: Group) -> Claim | None:
        """The claim that has a quorum in ``group``, if any."""
        claim, count = Counter(map(self.claim_of, group.voters)).most_common(1)[0]
        return claim if count >= group.quorum else None


class Forum:
    """Holds meetings.

    Args:
        channel: Carries the envelopes.
        layout: The groups that must each be in step.
        ledger: Is told of envelopes for another exchange, and of testimony.
        probes: The callbacks' seam.
        clock: Gives the epoch and the step.
        max_adversaries: How many ranks may be out of step where there are no groups to outvote them.
        has_server: Whether rank 0 is trusted to relay envelopes. Otherwise each goes straight to each peer.

    Attributes:
        signals: Flags that this rank raises. A signal handler may set them at any time.
        agreed_signals: Flags that all ranks have seen, each since the same meeting.
    """

    def __init__(
        self,
        channel: Channel,
        layout: Layout,
        ledger: Ledger,
        probes: Probes,
        clock: Callable[[], tuple[int, int]],
        *,
        max_adversaries: int,
        has_server: bool,
    ) -> None:
        self.channel = channel
        self.layout = layout
        self.ledger = ledger
        self.probes = probes
        self.max_adversaries = max_adversaries
        self.has_server = has_server
        self.signals = 0
        self.agreed_signals = 0
        self._clock = clock
        self._sequence = 0
        self._refusal: str | None = None

    @contextmanager
    def refusing(self, reason: str) -> Iterator[None]:
        """Raise ``reason`` at any meeting inside the context."""
        self._refusal = reason
        try:
            yield
        finally:
            self._refusal = None

    def meet(
        self, label: str, payload: Payload | None = None, *, within: Group | None = None, inline: bool = True
    ) -> Meeting:
        """Swap envelopes with all ranks, or only ``within`` this rank's group.

        A short ``payload`` travels ``inline``, which saves a round trip.

        Raises:
            DracoError: If more ranks are in another exchange than liars can explain.
        """
        if self._refusal is not None:
            raise DracoError(self._refusal)
        self._sequence += 1
        header = Header(self._sequence, *self._clock(), label.encode()[:LABEL_BYTES])
        envelope = self._write(header, payload, with_news=within is None, inline=inline)
        if self.has_server:
            meeting = self._relay(envelope)
        else:
            meeting = self._swap(envelope, within.members if within else range(self.layout.world_size))
        with self.probes.phase("decode"):
            self._check_in_step(meeting, [within] if within else self.layout.groups)
            if within is None:
                self._read_news(meeting)
        return meeting

    def fail(self, error: DracoError) -> DracoError:
        """Close the channel and return ``error``, so that no peer is left waiting."""
        self.channel.close(error)
        return error

    def _write(self, header: Header, payload: Payload | None, with_news: bool, inline: bool) -> Envelope:
        flags, testimony = (self.signals, self.ledger.testify()) if with_news else (0, ())
        if payload is None:
            return Envelope(header, NOTHING, flags, testimony)
        with self.probes.phase("encode"):
            if payload.length > INLINE_BYTES or not inline:
                return Envelope(header, payload.claim, flags | Flag.TRADES, testimony)
            return Envelope(header, payload.claim, flags, testimony, payload.data.numpy().tobytes())

    def _swap(self, envelope: Envelope, ranks: Sequence[int]) -> Meeting:
        rank = self.channel.rank
        told = {peer: self.probes.outgoing("envelope", envelope, peer) for peer in ranks if peer != rank}
        packed = as_tensor(envelope.pack())
        sends = {peer: packed if story is envelope else as_tensor(story.pack()) for peer, story in told.items()}
        table = torch.zeros(len(told), ENVELOPE_BYTES, dtype=torch.uint8, device="cpu")
        self.channel.transfer(sends, dict(zip(told, table, strict=True)), f"in {envelope.header}")
        return Meeting(envelope.header, dict(zip(told, _unpack(table), strict=True)) | {rank: envelope}, told)

    def _relay(self, envelope: Envelope) -> Meeting:
        rank, doing = self.channel.rank, f"in {envelope.header}"
        table = torch.zeros(self.layout.world_size, ENVELOPE_BYTES, dtype=torch.uint8, device="cpu")
        if rank == 0:
            workers = range(1, self.layout.world_size)
            table[0] = as_tensor(envelope.pack())
            self.channel.transfer({}, {worker: table[worker] for worker in workers}, doing)
            self.channel.transfer(dict.fromkeys(workers, table), {}, doing)
        else:
            self.channel.transfer(
                {0: as_tensor(self.probes.outgoing("envelope", envelope, 0).pack())}, {0: table}, doing
            )
        heard = dict(enumerate(_unpack(table)))
        return Meeting(envelope.header, heard, {peer: heard[rank] for peer in heard if peer != rank})

    def _check_in_step(self, meeting: Meeting, groups: Sequence[Group]) -> None:
        strays = {rank for rank, envelope in meeting.heard.items() if envelope.header != meeting.header}
        if not strays:
            return
        if len(groups[0].voters) > 1:
            explained = all(len(set(group.voters) - strays) >= group.quorum for group in groups)
        else:
            explained = len(strays) <= self.max_adversaries
        if not explained or (self.has_server and 0 in strays):
            raise self.fail(self.out_of_step(meeting))
        for rank in sorted(strays):
            self.ledger.witness(Fault(rank, "protocol", meeting.header.step))

    def out_of_step(self, meeting: Meeting) -> DracoError:
        """The error that says who was doing what."""
        doings: dict[Header, list[int]] = {}
        for rank, envelope in sorted(meeting.heard.items()):
            doings.setdefault(envelope.header, []).append(rank)
        listing = "; ".join(f"{self.channel.name(ranks)} in {header}" for header, ranks in list(doings.items())[:8])
        return DracoError(
            f"The ranks are out of step: {listing}. Every rank must run the same number of steps with the same"
            " trainable parameters, and call `backward`, `self.log(sync_dist=True)`, `all_gather`, `save_checkpoint`"
            " and the like in the same order. Look for a branch on the rank or on the batch."
        )

    def _read_news(self, meeting: Meeting) -> None:
        news = {rank: envelope for rank, envelope in meeting.heard.items() if envelope.header == meeting.header}
        for envelope in news.values():
            self.agreed_signals |= envelope.flags & ~int(Flag.TRADES)
        self.ledger.hear({rank: envelope.testimony for rank, envelope in news.items()}, meeting.header.step)


def _unpack(table: torch.Tensor) -> list[Envelope]:
    return [Envelope.unpack(row.tobytes()) for row in table.numpy()]
