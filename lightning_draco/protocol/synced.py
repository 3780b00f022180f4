"""The one way in which a script's own values pass between shards, whichever call it used."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from lightning_draco.errors import DracoError
from lightning_draco.protocol.layout import Layout
from lightning_draco.protocol.own_values import OwnValues, Poll, Subject, Use
from lightning_draco.protocol.subsets import Subsets
from lightning_draco.protocol.values import Values


class Synced:
    """What replicas share is voted before any rank uses it. So a liar changes nothing for its lane-mates.

    Args:
        values: Carries what all shards take part in.
        subsets: Carries the rest.
        in_first_lane: Carries what lane 0 does alone.
        own_values: Settles what replicas don't share.

    Attributes:
        shard: This rank's.
        everyone: All shards.
    """

    def __init__(
        self, values: Values, subsets: Subsets, in_first_lane: Subsets, own_values: OwnValues, layout: Layout, rank: int
    ) -> None:
        self.shard = layout.shard_of(rank)
        self.everyone = tuple(range(layout.num_shards))
        self.has_agreed_on = own_values.has_agreed_on
        self._values = values
        self._subsets = subsets
        self._in_first_lane = in_first_lane
        self._own_values = own_values
        self._layout = layout
        self._is_alone = False

    @contextmanager
    def first_lane_alone(self) -> Iterator[None]:
        """Around code that no other lane runs. There is nobody to outvote a rank, so nothing inside is checked."""
        before, self._is_alone = self._is_alone, True
        try:
            yield
        finally:
            self._is_alone = before

    def gather(
        self,
        purpose: str,
        subject: Subject,
        value: Any,
        members: Sequence[int] | None = None,
        senders: Sequence[int] | None = None,
    ) -> list[Any]:
        """Return the value of each of ``senders``, by default all ``members``, which are by default all shards.

        All members call this with the same ``purpose``.
        """
        self._values.check_allowed()
        members = self.everyone if members is None else members
        senders = members if senders is None else senders
        value = value if self.shard in senders else None
        if self._is_alone or len(members) < len(self.everyone):
            channel = f"among {sorted(members)}"
            key = self._carrier.next_key(purpose, channel)
            wait = self._carrier.offer(key, value, members)
            with self._carrier.poll(key, members, senders, value, subject.label) as poll:
                parts = self._resolve(subject, poll)
            wait()
            return parts

        def pick(parts: list[Any]) -> list[Any]:
            return [parts[shard] for shard in senders]

        poll = Poll(
            senders,
            value,
            vote=lambda: pick(self._values.gather(purpose, value, needs_quorum=False)),
            words=lambda: pick(self._values.words(purpose, value)),
            is_speaker=self._own_values.is_lead,
        )
        return self._resolve(subject, poll)

    def barrier(self, label: str = "a barrier", members: Sequence[int] | None = None) -> None:
        """Wait for ``members``, by default all shards."""
        if self._is_alone or (members is not None and len(members) < len(self.everyone)):
            self.gather("barrier", Subject(label, Use.ANY, may_be_alone=False), None, members)
        else:
            self._values.barrier()

    def broadcast(self, value: Any, source: int, line: Callable[[], str | None] = lambda: None) -> Any:
        """Return the value of the process ``source``. ``line`` names the script's call, if it is one."""
        if not self._is_alone:
            return self._values.broadcast(value, source, line=line)
        subject = Subject("a broadcast", Use.BROADCAST)
        return self.gather("broadcast", subject, value, senders=[self._layout.shard_of(source)])[0]

    def ask_lead(self, question: Callable[[], Any]) -> Any:
        """Return what the rank that does rank 0's work answers, or ``None``. If it is lost, the next one is asked."""
        answers = (self.broadcast(question() if self._own_values.is_lead else None, 0) for _ in self._layout.lanes)
        return next((answer for answer in answers if answer is not None), None)

    def send(self, value: Any, receiver: int, tag: str) -> Callable[[], None]:
        """Offer a copy of ``value`` to one shard. Returns the function that waits until it has been taken."""
        key = self._carrier.next_key("send", f"{self.shard} to {receiver}, {tag}")
        return self._carrier.offer(key, value, [receiver])

    def receive(self, subject: Subject, sender: int, tag: str) -> Callable[[], Any]:
        """Reserve the next value that a shard sends. Returns the function that waits for it."""
        carrier = self._carrier
        key = carrier.next_key("send", f"{sender} to {self.shard}, {tag}")

        def wait() -> Any:
            with carrier.poll(key, [sender], [sender], None, subject.label) as poll:
                return self._resolve(subject, poll)[0]

        return wait

    def export(self) -> dict[str, Any]:
        """What decides which exchanges follow, for a replica that comes back."""
        return {
            "counts": dict(sorted(self._subsets.counts.items())),
            "blank": sorted(self._values.blank_lines),
            "subjects": self._own_values.export(),
        }

    def adopt(self, exported: dict[str, Any]) -> None:
        """Undo `export`."""
        self._subsets.restart(exported["counts"])
        self._values.blank_lines = set(exported["blank"])
        self._own_values.adopt(exported["subjects"])

    def _resolve(self, subject: Subject, poll: Poll) -> list[Any]:
        try:
            return poll.vote() if self._is_alone else self._own_values.resolve(subject, poll)
        except DracoError as error:
            if subject.code and subject.label[1:] not in str(error):
                error.args = (f"In {subject.label}: {error}",)
            raise

    @property
    def _carrier(self) -> Subsets:
        self._values.check_allowed()
        if self._is_alone:
            return self._in_first_lane
        self._values.before_exchange()
        return self._subsets
