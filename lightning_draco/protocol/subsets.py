"""Values that pass between some shards only, while the others go on: sub-groups, and sends from one to one."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from lightning_draco.digest.payload import Claim, Payload
from lightning_draco.errors import DracoError
from lightning_draco.protocol import codec
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.keys import Key, Keys, detailed
from lightning_draco.protocol.layout import Layout
from lightning_draco.protocol.messages import MAX_VALUE_BYTES
from lightning_draco.protocol.own_values import Poll
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.tally import Agreed
from lightning_draco.protocol.values import UNKNOWN, read_word
from lightning_draco.transport.transport import Transport

_KEPT_UNTAKEN = 16


class Subsets:
    """A receiver asks all of a sender's replicas what they hold, and fetches what a quorum of them does.

    All of it goes by notes, so no other rank needs to know, and a sender may go on before its receiver has come.

    Attributes:
        counts: How many values have gone through each channel.
    """

    def __init__(
        self, agreement: Agreement, transport: Transport, presence: Presence, keys: Keys, layout: Layout
    ) -> None:
        self._agreement = agreement
        self._transport = transport
        self._presence = presence
        self._keys = keys
        self._layout = layout
        self._rank = agreement.rank
        self._part = f"subset of {len(layout.lanes)} lanes"
        self.counts: Counter[str] = Counter()
        self._offered: dict[Key, Payload] = {}
        self._untaken: list[ExitStack] = []

    def restart(self, counts: dict[str, int]) -> None:
        """Go on with a replica's ``counts``, on new links."""
        self.counts, self._offered, self._untaken = Counter(counts), {}, []

    def next_key(self, purpose: str, channel: str) -> Key:
        """The key of the next value on ``channel``, which all who take part name in the same way."""
        self.counts[channel] += 1
        return Key(self._keys.latest.run, 0, 0, self.counts[channel], detailed(purpose, channel), self._part)

    def offer(self, key: Key, value: Any, receivers: Sequence[int]) -> Callable[[], None]:
        """Let the shards ``receivers`` fetch a copy of ``value``. Returns the function that waits until they have."""
        own, loan = Payload([bytearray(codec.encode(value).view)]), ExitStack()
        peers = {rank for shard in receivers for rank in self._layout.groups[shard].members} - {self._rank}
        with self._presence.guard():
            loan.enter_context(self._agreement.lending(key, [own]))
            self._agreement.ask(key, [], own.claim.pack())
        self._offered[key] = own

        def wait() -> None:
            del self._offered[key]
            with self._presence.guard():
                taken = self._agreement.inquire(key.then("done"), peers, b"")
                is_taken = taken.keys() >= peers - self._transport.gone(peers).keys()
            # A receiver may wait for this rank in a collective first, and take the value only after that.
            if is_taken:
                loan.close()
            else:
                self._untaken.append(loan)
                if len(self._untaken) > _KEPT_UNTAKEN:
                    self._untaken.pop(0).close()

        return wait

    @contextmanager
    def poll(self, key: Key, awaited: Sequence[int], senders: Sequence[int], value: Any, label: str) -> Iterator[Poll]:
        """Wait for the offers of the shards ``awaited``. Inside the context, those of ``senders`` can be fetched.

        ``value`` is what this rank has offered, and ``label`` names the script's call.
        """
        groups, own = [self._layout.groups[shard] for shard in senders], self._offered.get(key)
        voters = {rank for shard in awaited for rank in self._layout.groups[shard].voters}
        voters -= self._presence.attendance.absent
        with self._presence.guard():
            notes = self._agreement.inquire(key, voters - {self._rank}, b"")
            claims = {rank: Claim.unpack(note) for rank, note in notes.items()}
            claims |= {} if own is None else {self._rank: own.claim}
            self._presence.require(self._transport.gone(voters - claims.keys()), f"in {label}")
            for shard in awaited:
                if len(claims.keys() & self._layout.groups[shard].voters) < self._layout.groups[shard].quorum:
                    raise DracoError(
                        f"The ranks are out of step: rank {self._rank} is in {label}, and shard {shard} is waiting"
                        " elsewhere. Look for a branch on the rank or on the batch."
                    )
            round_ = self._agreement.round_of(key, claims)

            def vote() -> list[Any]:
                values = []
                for group in groups:
                    if isinstance(agreed := round_.tally_own(group), Agreed):
                        now = key._replace(step=self._keys.place()[1])
                        self._agreement.blame(now, round_.dissenters(group.voters, agreed.value), "metrics")
                        values.append(codec.decode(round_.obtain(agreed.value, own, MAX_VALUE_BYTES).data))
                    else:
                        values.append(UNKNOWN)
                return values

            def word_of(rank: int) -> Any:
                if rank == self._rank or rank not in claims:
                    return read_word(own if rank == self._rank else None)
                return read_word(round_.fetch(claims[rank], MAX_VALUE_BYTES))

            is_speaker = self._layout.lane_of(self._rank) == self._layout.lane_of(self._presence.attendance.lead)
            yield Poll(senders, value, vote, lambda: [list(map(word_of, group.voters)) for group in groups], is_speaker)
            self._agreement.ask(key.then("done"), [])
