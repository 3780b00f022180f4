"""Where an attack gets in. It wraps the gradient, the lane's sum or the links, and the code underneath can't tell."""

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_draco.compat.dtensors import local
from lightning_draco.data.seeding import derive_seed
from lightning_draco.digest.payload import Claim, Payload, as_tensor, view_of
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.messages import MAX_STATE_BYTES, Ballot
from lightning_draco.protocol.peer import UNANIMOUS, own_word
from lightning_draco.reducers.slices import SliceVotes
from lightning_draco.runtime import Runtime
from lightning_draco.step.repeater import with_gradients
from lightning_draco.step.replay import Result
from lightning_draco.transport.frames import Frame, Kind
from lightning_draco.transport.links import Links
from lightning_draco.transport.transport import Loan

# Given what the attack sees and a vector like the one to send, makes the lie. It changes neither, and keeps neither.
Attack = Callable[[Tensor, Tensor], Tensor]


def is_attackable(value: object) -> bool:
    """Whether an attack has anything to change in ``value``."""
    return isinstance(value, Tensor) and value.is_floating_point() and not value.is_sparse and value.numel() > 0


def corrupted(attack: Attack, value: Tensor) -> Tensor:
    """What a lone liar makes of ``value``."""
    flat = value.detach().flatten()
    return attack(flat, flat).view(value.shape)


class Sabotage:
    """Installs one adversary's attack on this rank, until the run's teardown.

    Args:
        runtime: What to wrap.
        liars: Gives the ranks that lie now.
        attack: Makes a lie.
        seed: Decides which story a peer is told.
    """

    def __init__(self, runtime: Runtime, *, liars: Callable[[], Sequence[int]], attack: Attack, seed: int) -> None:
        self._runtime = runtime
        self._wrap = runtime.patches.wrap
        self._rank = runtime.roster.rank
        self._liars = liars
        self._attack = attack
        self._seed = seed
        self._told = 0
        self._has_replicas = runtime.settings.num_lanes > 1
        self._is_peer = runtime.settings.server_reason is None

    def corrupt_gradients(self) -> None:
        """Attack the rank's message, and what it computes for other shards: the fault is the process's."""
        self._replace_message(lambda own: corrupted(self._attack, own) if self._lies() else None, self._lies)

        def compute(original: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
            result, flat = original(*args, **kwargs), self._runtime.reducer.flat
            if self._lies() and any(gradient is not None for gradient in result.gradients.values()):
                with with_gradients(flat.parameters, list(result.gradients.values())):
                    twin = flat.packed_apart()
                    twin.values.copy_(corrupted(self._attack, twin.values))
                    twin.unpack()
                    result.gradients = dict(zip(result.gradients, (each.grad for each in flat.parameters), strict=True))
            return result

        self._wrap(self._runtime.replay, "compute", compute)
        if (votes := self._runtime.sharded.votes) is not None:
            self._corrupt_slices(votes)

    def _corrupt_slices(self, votes: SliceVotes) -> None:
        """FSDP2 hands over its gradient layer by layer. With one shard it keeps it, and there is only the vote."""

        def settle(original: Callable[..., Any], key: Key, parameters: Sequence[Tensor]) -> Any:
            for parameter in parameters if self._runtime.layout.num_shards == 1 else ():
                self._spoil(local(parameter.grad))
            return original(key, parameters)

        self._wrap(votes.traffic, "add_up", lambda original, own, whole: original(own, self._spoil(whole)))
        self._wrap(votes, "settle_gradients", settle)

    def _spoil(self, tensor: Tensor) -> Tensor:
        return tensor.copy_(corrupted(self._attack, tensor)) if self._lies() and is_attackable(tensor) else tensor

    def collude(self) -> None:
        """Have the honest ranks show their messages to the first liar, which tells the other liars what to send."""
        self._replace_message(self._collude, lambda: bool(self._liars()))

    def corrupt_metrics(self) -> None:
        """Attack what the rank syncs."""

        def gather(original: Callable[..., Any], purpose: str, value: Any, **options: Any) -> Any:
            # Without replicas, a false count or flag would only put the ranks out of step.
            if self._lies() and isinstance(value, bool) and self._has_replicas:
                value = not value
            elif self._lies() and is_attackable(value):
                value = corrupted(self._attack, value)
            return original(purpose, value, **options)

        self._wrap(self._runtime.values, "gather", gather)

    def corrupt_protocol(self) -> None:
        """Forge ballots, and attack what the rank adds to its lane's sum or hands over in a repair."""
        transport = self._runtime.transport
        if self._runtime.lane is not None and self._runtime.layout.num_shards > 1:
            self._corrupt_sums()
            self._corrupt_traffic_in_slices()

        def forge_on(links: Links) -> Links:
            self._wrap(links, "send", lambda send, peer, frame: send(peer, self._forge(frame)))
            return links

        forge_on(transport.links)
        self._wrap(transport, "start", lambda start, links, absent: start(forge_on(links), absent))
        self._wrap(transport, "lending", self._lend_lies)

    def _corrupt_sums(self) -> None:
        """The lie goes in after the checksums are taken."""
        flat, lie = self._runtime.reducer.flat, None

        def prepare(message: Tensor) -> None:
            nonlocal lie
            share = 1 / self._runtime.layout.num_shards
            lie = corrupted(self._attack, message * share) if self._lies() else None

        def add(original: Callable[[Tensor], None], bucket: Tensor) -> None:
            if lie is not None:
                span = flat.span_of_values(bucket)
                flat.values[span] = lie[span]
            original(bucket)

        self._see_message(prepare, self._lies)
        self._wrap(self._runtime.lane, "sum", add)

    def _corrupt_traffic_in_slices(self) -> None:
        """The rank keeps the right values, and sends wrong ones."""

        def gather(original: Callable[[Tensor, Tensor], None], rows: Tensor, own: Tensor) -> None:
            right = own.clone()
            original(rows, self._spoil(own))
            own.copy_(rows[self._runtime.layout.shard_of(self._rank)].copy_(right))

        self._wrap(self._runtime.lane, "gather_slices", gather)
        self._wrap(self._runtime.lane, "sum_slices", lambda original, own, rows: original(own, self._spoil(rows)))

    def _lies(self) -> bool:
        return self._rank in self._liars()

    def _can_be_outvoted(self, key: Key) -> bool:
        """Any other lie would just stop the job."""
        is_trusted = own_word(self._rank) in key.part or (self._rank == 0 and not self._is_peer)
        is_own_word = key.purpose == f"broadcast from rank {self._rank}" and not self._is_peer
        is_covered = (self._has_replicas and key.purpose != "collusion") or key.purpose.startswith("gradient")
        return (
            self._runtime.settings.defends and is_covered and not (is_trusted or is_own_word or UNANIMOUS in key.part)
        )

    def _replace_message(self, make_lie: Callable[[Tensor], Tensor | None], is_due: Callable[[], bool]) -> None:
        reducer = self._runtime.reducer

        def change(message: Tensor) -> None:
            if (lie := make_lie(message)) is not None:
                message.copy_(lie)
                if len(reducer.shards) == 1:  # the message is the gradient itself, so that is wrong too
                    reducer.flat.unpack()

        self._see_message(change, is_due)

    def _see_message(self, see: Callable[[Tensor], None], is_due: Callable[[], bool]) -> None:
        """An attack takes the whole message. So where it ``is_due``, this rank sends no bucket before it has that."""

        def begin(original: Callable[..., bool], key: Key, parameters: Sequence[Tensor], *, overlaps: bool) -> bool:
            return original(key, parameters, overlaps=overlaps and not is_due())

        def submit(original: Callable[..., Tensor], parameters: Sequence[Tensor]) -> Tensor:
            see(message := original(parameters))
            return message

        self._wrap(self._runtime.reducer, "begin", begin)
        self._wrap(self._runtime.reducer, "submit", submit)

    def _forge(self, data: bytes) -> bytes:
        """Tell each peer another story than the last."""
        frame = Frame.unpack(data)
        if frame is None or frame.kind is not Kind.MESSAGE or not self._lies():
            return data
        key, ballot = Key.unpack(frame.key), Ballot.unpack(frame.body)
        if ballot is None or not self._can_be_outvoted(key):
            return data
        dice = random.Random(derive_seed(self._seed, *key[1:], self._rank))
        stale = frame._replace(key=key._replace(step=key.step - 1).pack())

        def claiming(change: Callable[[Claim], Claim]) -> Frame:
            return frame._replace(body=replace(ballot, own=change(ballot.own), result=change(ballot.result)).pack())

        first, self._told = dice.randrange(3), self._told + 1
        false = claiming(lambda claim: claim._replace(digest=dice.randbytes(32)))
        huge = claiming(lambda claim: claim._replace(length=1 << 62))
        return (false, stale, huge)[(first + self._told) % 3].pack()

    def _lend_lies(self, lending: Callable[..., Any], key: bytes, loan: Loan) -> AbstractContextManager[None]:
        if self._lies() and self._has_replicas and self._can_be_outvoted(Key.unpack(key)):
            lies = {name: self._corrupt_bytes(as_tensor(source())) for name, source in loan.items()}
            loan = {name: partial(view_of, lie) for name, lie in lies.items()}
        return lending(key, loan)

    def _corrupt_bytes(self, data: Tensor) -> Tensor:
        words = data[: len(data) // 4 * 4].clone().view(torch.float32)
        if not len(words):
            return ~data
        return torch.cat([corrupted(self._attack, words).view(torch.uint8), data[4 * len(words) :]])

    def _collude(self, own: Tensor) -> Tensor | None:
        liars, size = self._liars(), self._runtime.layout.world_size
        if not liars:
            return None
        honest, first = [rank for rank in range(size) if rank not in liars], liars[0]
        key, lie = self._runtime.keys.next("collusion"), None
        if self._rank in honest:
            self._hand_over(key.then("shown"), own, [first])
        elif self._rank == first:
            lie = self._attack(torch.stack(list(self._take(key.then("shown"), own, honest))), own)
            self._hand_over(key.then("told"), lie, liars[1:])
        else:
            (lie,) = self._take(key.then("told"), own, [first])
        return lie

    def _hand_over(self, key: Key, vector: Tensor, peers: Sequence[int]) -> None:
        agreement, payload = self._runtime.agreement, Payload([vector])
        with agreement.lending(key, [payload]):
            agreement.ask(key, [], payload.claim.pack())
            agreement.ask(key.then("done"), peers)

    def _take(self, key: Key, like: Tensor, peers: Sequence[int]) -> Iterator[Tensor]:
        agreement = self._runtime.agreement
        claims = {peer: Claim.unpack(note) for peer, note in agreement.ask(key, peers).items()}
        round_ = agreement.round_of(key, claims)
        for peer in peers:
            vector = torch.full_like(like, torch.nan, device="cpu")
            if peer in claims:
                round_.fetch(claims[peer], MAX_STATE_BYTES, into=view_of(vector), holders=[peer])
            yield vector
        agreement.ask(key.then("done"), [])
