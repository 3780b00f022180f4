"""The paper's topology: every rank sends its message to rank 0, which decodes and sends the result back."""

import struct
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_draco.coding import CyclicCode, RepetitionCode
from lightning_draco.coding.uncoded import Uncoded
from lightning_draco.errors import DracoError
from lightning_draco.exchange.flat import FlatGradients
from lightning_draco.exchange.forum import Meeting
from lightning_draco.exchange.payload import as_tensor
from lightning_draco.exchange.vote import NoQuorumError, Voter
from lightning_draco.probes import Fault

# Whether decoding failed, whether the receiver is a suspect, and the error.
_VERDICT = struct.Struct("<??1022s")


class ServerTopology:
    """Averages gradients over shards, for any code. Rank 0's decoder is trusted; its own message is not.

    Args:
        voter: Opens the exchange, and is told who needs an audit.
        device: Where the gradients are.
        code: Allocates, encodes and decodes.
        aggregator: Combines the shards' gradients in place of their mean.
    """

    def __init__(
        self,
        voter: Voter,
        device: torch.device,
        code: CyclicCode | RepetitionCode | Uncoded,
        aggregator: Callable[[Tensor], Tensor] | None,
    ) -> None:
        self.shards = tuple(code.shards(voter.rank))
        self._voter = voter
        self._forum = voter.forum
        self._probes = voter.forum.probes
        self._code = code
        self._aggregator = aggregator
        self._flat = FlatGradients(device, least_dtype=torch.float32)
        self._encoder: Any = None
        self._marks = torch.empty(0)
        self._signature = ""
        self._messages = torch.empty(0)

    def add(self, shard: int, parameters: Sequence[Tensor]) -> None:
        """Take the parameters' gradients as one shard's, on top of what was added for it since the last average."""
        flat = self._flat
        with self._probes.phase("encode"):
            flat.select(parameters)
            flat.pack()
            if not self._signature:
                self._signature = flat.signature
                self._marks = torch.zeros(len(self.shards), len(flat.marks), dtype=torch.uint8, device="cpu")
                self._encoder = self._code.encoder(self._voter.rank) if isinstance(self._code, CyclicCode) else None
            if flat.signature != self._signature:
                raise DracoError(
                    "The trainable parameters changed while gradients were being accumulated, which the cyclic code"
                    " can't follow. Freeze and unfreeze between optimizer steps, or use `code='repetition'`."
                )
            self._marks[self.shards.index(shard)] |= flat.marks.ne(0).cpu()
            if self._encoder is not None:
                self._encoder.add(shard, flat.values)

    def average(self, parameters: Sequence[Tensor], step: int) -> None:
        """Replace each parameter's gradient with the decoded mean over shards."""
        self.add(self.shards[0], parameters)
        flat = self._flat
        with self._probes.phase("encode"):
            host = flat.to_host()
            message = host[: len(flat.values)] if self._encoder is None else self._encoder.finish().cpu()
        self._signature, self._encoder = "", None
        message = self._probes.outgoing("gradient", message).contiguous()
        meeting = self._forum.meet(f"gradient ({flat.signature})")
        if self._voter.rank == 0:
            self._serve(meeting, message, host)
        else:
            self._submit(meeting, message, host)
        with self._probes.phase("decode"):
            flat.buffer.copy_(host)
            flat.unpack()

    def release(self) -> None:
        """Free the buffers."""
        self._flat.release()
        self._messages, self._encoder = torch.empty(0), None

    def _submit(self, meeting: Meeting, message: Tensor, result: Tensor) -> None:
        transfer, doing = self._forum.channel.transfer, f"in {meeting.header}"
        if meeting.claim_of(self._voter.rank) is not None:
            transfer({0: self._marks}, {}, doing)
            transfer({0: message}, {}, doing)
        verdict = torch.zeros(_VERDICT.size, dtype=torch.uint8, device="cpu")
        transfer({}, {0: verdict}, doing)
        failed, is_suspect, error = _VERDICT.unpack(verdict.numpy().tobytes())
        if failed:
            raise NoQuorumError(error.rstrip(b"\0").decode(errors="replace"))
        if is_suspect:
            self._voter.audit_peers[0] = meeting.header.step
            self._voter.wants_audit = True
        transfer({}, {0: result}, doing)

    def _serve(self, meeting: Meeting, message: Tensor, result: Tensor) -> None:
        transfer, doing, step = self._forum.channel.transfer, f"in {meeting.header}", meeting.header.step
        workers = range(1, self._code.num_workers)
        senders = [worker for worker in workers if meeting.claim_of(worker) is not None]
        if self._messages.shape != (self._code.num_workers, len(message)) or self._messages.dtype != message.dtype:
            self._messages = message.new_empty(self._code.num_workers, len(message))
        marks = self._marks.new_zeros(self._code.num_workers, *self._marks.shape)
        transfer({}, {worker: marks[worker] for worker in senders}, doing)
        transfer({}, {worker: self._messages[worker] for worker in senders}, doing)
        try:
            with self._probes.phase("decode"):
                marks[0], self._messages[0] = self._marks, message
                for worker in set(workers) - set(senders):
                    self._messages[worker] = torch.nan
                suspects = self._decode(result[: len(self._flat.values)])
                result[len(self._flat.values) :] = self._vote_on_marks(marks)
        except Exception as cause:
            reason = str(cause) if isinstance(cause, DracoError) else f"{type(cause).__name__}: {cause}"
            error = f"Rank 0 could not decode {meeting.header}, so no update was applied. {reason}"
            transfer(dict.fromkeys(workers, as_tensor(_VERDICT.pack(True, False, error.encode()))), {}, doing)
            raise NoQuorumError(error) from cause
        for suspect in suspects:
            if meeting.claim_of(suspect) is not None:
                self._forum.ledger.witness(Fault(suspect, "gradient", step))
            if suspect != 0:
                self._voter.audit_peers[suspect] = step
        transfer({worker: as_tensor(_VERDICT.pack(False, worker in suspects, b"")) for worker in workers}, {}, doing)
        transfer(dict.fromkeys(workers, result), {}, doing)

    def _decode(self, mean: Tensor) -> Sequence[int]:
        if self._aggregator is None or isinstance(self._code, CyclicCode):
            decoded = self._code.decode(self._messages)
            torch.div(decoded.total[: len(mean)], self._code.num_shards, out=mean)
            return decoded.suspects
        if isinstance(self._code, Uncoded):
            mean.copy_(self._aggregator(self._messages))
            return ()
        winners, suspects = self._code.winners(self._messages)
        mean.copy_(self._aggregator(torch.stack(winners)))
        return suspects

    def _vote_on_marks(self, marks: Tensor) -> Tensor:
        """Take the majority of each shard's holders, then the union over shards."""
        voters = sorted(rank for group in self._forum.layout.groups for rank in group.voters)
        shards = torch.tensor([shard for rank in voters for shard in self._code.shards(rank)], device="cpu")
        votes = torch.zeros(self._code.num_shards, marks.shape[2], dtype=torch.int32, device="cpu")
        votes.index_add_(0, shards, marks[voters].flatten(0, 1).ne(0).int())
        return (2 * votes > len(shards) // self._code.num_shards).any(dim=0)
