"""The paper's topology: every rank sends its message to rank 0, which decodes and sends the result back."""

from collections.abc import Sequence

import torch
from torch import Tensor
from typing_extensions import override

from lightning_draco.coding.cyclic.encoder import CyclicEncoder
from lightning_draco.digest.payload import Payload, view_of
from lightning_draco.errors import DracoError
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.layout import Layout
from lightning_draco.protocol.messages import MAX_STATE_BYTES
from lightning_draco.protocol.round import Round
from lightning_draco.protocol.star import SERVER, Star, Verdict
from lightning_draco.protocol.tally import Agreed, Disputed, tally
from lightning_draco.reducers.base import Abort, Commit, Reducer
from lightning_draco.reducers.flat import FlatGradients
from lightning_draco.reducers.schemes import Scheme
from lightning_draco.timing import Phases


class ServerReducer(Reducer):
    """For any code. Rank 0's decoder is trusted; its own message is not."""

    def __init__(
        self, agreement: Agreement, star: Star, layout: Layout, scheme: Scheme, device: torch.device, phases: Phases
    ) -> None:
        self.flat = FlatGradients(device, least_dtype=torch.float32)
        self.shards = scheme.code.shards(agreement.rank)
        self.judges = (SERVER,)
        self._agreement = agreement
        self._star = star
        self._layout = layout
        self._scheme = scheme
        self._phase = phases
        self._encoder: CyclicEncoder | None = None
        self._signature = ""
        self._marks = self._message = self._result = self._messages = torch.empty(0)
        self._cause: Exception | None = None

    def add(self, shard: int, parameters: Sequence[Tensor]) -> None:
        """Take the parameters' gradients as one shard's, on top of what was added for it since the last step."""
        flat = self.flat
        with self._phase("encode"):
            flat.select(parameters)
            flat.pack()
            if not self._signature:
                self._signature = flat.signature
                self._marks = torch.zeros(len(self.shards), len(flat.marks), dtype=torch.uint8, device="cpu")
                self._encoder = self._scheme.make_encoder(self._agreement.rank)
            if flat.signature != self._signature:
                raise DracoError(
                    "The trainable parameters changed while gradients were being accumulated, which the cyclic code"
                    " can't follow. Freeze and unfreeze between optimizer steps, or use `code='repetition'`."
                )
            self._marks[self.shards.index(shard)] |= flat.marks.ne(0).cpu()
            if self._encoder is not None:
                self._encoder.add(shard, flat.values)

    @override
    def submit(self, parameters: Sequence[Tensor]) -> Tensor:
        self.add(self.shards[0], parameters)
        with self._phase("encode"):
            self._result = self._to_host()
            _, own = self.flat.split(self._result)
            self._message = own if self._encoder is None else self._encoder.finish().cpu()
        self._signature, self._encoder = "", None
        return self._message

    @override
    def finish(self, key: Key) -> Commit | Abort:
        message, marks = Payload([self._message]), Payload([self._marks])
        verdict = self._star.call(key, message, self._decide, extra=marks, into=view_of(self._result))
        self._message = torch.empty(0)
        if isinstance(verdict, Disputed):
            return Abort(verdict.reason, self._layout.groups, self._cause)
        return Commit(verdict.suspects)

    @override
    def apply(self) -> None:
        with self._phase("decode"):
            self.flat.buffer.copy_(self._result)
            self.flat.unpack()

    @override
    def replicas_of(self, suspect: int) -> Sequence[int]:
        code, voters = self._scheme.code, (rank for group in self._layout.groups for rank in group.voters)
        return [rank for rank in voters if not set(code.shards(rank)).isdisjoint(code.shards(suspect))]

    @override
    def release(self) -> None:
        super().release()
        self._message = self._result = self._messages = torch.empty(0)
        self._encoder = None

    def _to_host(self) -> Tensor:
        """The buffer on the CPU, from where it is sent. On a CPU job this is the buffer itself."""
        buffer = self.flat.buffer
        if buffer.is_cpu:
            return buffer
        if (self._result.dtype, self._result.shape) != (buffer.dtype, buffer.shape):
            self._result = torch.empty_like(buffer, device="cpu", pin_memory=buffer.is_cuda)
        return self._result.copy_(buffer)

    def _decide(self, round_: Round) -> Verdict | Disputed:
        marks = self._collect(round_)
        result_marks, values = self.flat.split(self._result)
        try:
            suspects = self._scheme.decode(self._messages, values)
        except Exception as cause:  # an aggregator may be the user's
            self._cause = cause
            reason = str(cause) if isinstance(cause, DracoError) else f"{type(cause).__name__}: {cause}"
            return Disputed(f"Rank 0 could not decode {round_.key}, so no update was applied. {reason}")
        result_marks.copy_(self._vote_on_marks(marks))
        self._agreement.blame(round_.key, [rank for rank in suspects if rank in marks], "gradient")
        with self._phase("encode"):
            result = Payload([self._result])
            return Verdict(result.claim, result, suspects)

    def _collect(self, round_: Round) -> dict[int, Tensor]:
        """Fetch the messages, and return the marks of each rank that sent both. Any other's message is NaN."""
        size, own = self._layout.world_size, self._message
        if self._messages.shape != (size, len(own)) or self._messages.dtype != own.dtype:
            self._messages = own.new_empty(size, len(own))
        self._messages[SERVER] = own
        marks = {SERVER: self._marks}
        for worker in range(1, size):
            ballot, room = round_.ballots.get(worker), torch.empty_like(self._marks)
            parts = [] if ballot is None else [(ballot.result, room), (ballot.own, self._messages[worker])]
            if parts and all(
                round_.fetch(claim, MAX_STATE_BYTES, into=view_of(into), holders=[worker]) for claim, into in parts
            ):
                marks[worker] = room
            else:
                self._messages[worker] = torch.nan
                self._agreement.blame(round_.key, [worker] if parts else [], "protocol")
        return marks

    def _vote_on_marks(self, marks: dict[int, Tensor]) -> Tensor:
        """Vote among each shard's holders on which parameters have a gradient, then take the union over shards."""
        code = self._scheme.code
        votes: list[list[bytes]] = [[] for _ in range(code.num_shards)]
        for rank in (rank for group in self._layout.groups for rank in group.voters if rank in marks):
            for shard, row in zip(code.shards(rank), marks[rank].ne(0).numpy(), strict=True):
                votes[shard].append(row.tobytes())
        union = torch.zeros(len(self.flat.marks), dtype=torch.bool, device="cpu")
        for rows in {tuple(sorted(rows)) for rows in votes if rows}:
            union |= torch.tensor(_vote_on_each(rows, code.max_adversaries + 1), dtype=torch.bool, device="cpu")
        return union


def _vote_on_each(rows: Sequence[bytes], quorum: int) -> list[int]:
    whole = tally(rows, quorum)
    if isinstance(whole, Agreed):
        return list(whole.value)
    # On unlike hardware, a close call may give a gradient to another parameter.
    return [tally(column, quorum) == Agreed(1) for column in zip(*rows, strict=True)]
