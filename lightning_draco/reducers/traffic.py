"""Slices of weights and gradients on their way through a lane. Nothing that comes out has been voted on."""

from collections import deque
from collections.abc import Callable

import torch
from blake3 import blake3
from torch import Tensor

from lightning_draco.compat.torch_internals import is_in_backward
from lightning_draco.digest.hashers import hasher_for
from lightning_draco.digest.payload import view_of
from lightning_draco.protocol.keys import Keys
from lightning_draco.protocol.presence import Presence
from lightning_draco.reducers.background import Background, Job
from lightning_draco.reducers.lane import TorchLane
from lightning_draco.reducers.tree import Transfers
from lightning_draco.timing import Phases

# How many collectives of a backward pass the host may be ahead of a GPU. It can't give up on a late lane-mate while it
# waits for the device, as it would with a full queue of kernels, or for a `.item()` in the forward pass.
_AHEAD_IN_BACKWARD = 4


class Traffic:
    """FSDP2's collectives, with a record of what this rank has received and what it has put in.

    Args:
        lane: This rank's, unless there is only one shard. Some versions of FSDP2 then still ask for its collectives.
    """

    def __init__(
        self,
        lane: TorchLane | None,
        background: Background,
        presence: Presence,
        keys: Keys,
        device: torch.device,
        phases: Phases,
    ) -> None:
        layout, rank = presence.attendance.layout, presence.attendance.rank
        self._lane = lane
        self._background = background
        self._presence = presence
        self._keys = keys
        self._device = device
        self._phase = phases
        self._shard, self._num_shards = layout.shard_of(rank), layout.num_shards
        self._is_voted = len(layout.lanes) > 1
        self.forget()

    def forget(self) -> None:
        """Drop the record, and what is under way."""
        self._pending: deque[Job] = deque()
        self._received: list[Tensor] = []
        self._put_in: list[Tensor] = []
        self._calls: list[tuple[str, int]] = []

    @property
    def has_summed(self) -> bool:
        """Whether there has been a sum since `take_put_in`."""
        return any(kind == "sum" for kind, _ in self._calls)

    def gather(self, whole: Tensor, own: Tensor) -> None:
        """Fill ``whole`` with each shard's ``own``."""
        rows = whole.view(self._num_shards, -1)
        # All that a rank computes on its way back is replaced.
        if self._num_shards == 1 or self._presence.attendance.is_apart:
            rows.copy_(own.clone())
            return

        def work(lane: TorchLane) -> None:
            lane.gather_slices(rows, own)
            if self._is_voted:
                # With a checksum, a liar could make wrong weights pass for the right ones, and so frame this rank.
                others = [rows[: self._shard], rows[self._shard + 1 :]]
                self._received.append(hasher_for(self._device).digests([others])[0])

        self._calls.append(("gather", own.nbytes))
        self.run(work)

    def add_up(self, own: Tensor, whole: Tensor) -> None:
        """Fill ``own`` with this shard's slice of the sum of all shards' ``whole``, which is used up."""
        if self._num_shards == 1:
            own.copy_(whole)
            return
        if self._presence.attendance.is_apart:
            own.zero_()
            return

        def work(lane: TorchLane) -> None:
            if self._is_voted:
                self._put_in.append(hasher_for(self._device).checksum(whole))
            lane.sum_slices(own, whole.view(self._num_shards, -1))

        self._calls.append(("sum", own.nbytes))
        self.run(work)

    def swap_on_host(self, sends: Transfers, receives: Transfers) -> None:
        """Send and receive tensors on the CPU, each paired with the other shard."""
        self.run(lambda lane: lane.swap_on_host(sends, receives))

    def finish(self) -> None:
        """Wait for all that is under way, while the lane-mates can still be watched."""
        self._wait(0)

    def take_received(self) -> bytes:
        """The digest of all that was gathered since the last call, or nothing."""
        self.finish()
        digests, self._received = self._received, []
        return _digest(digests) if digests else b""

    def take_put_in(self) -> tuple[bytes, bytes]:
        """Since the last call: a digest of what this rank has added to the sums, and one of the collectives' sizes."""
        self.finish()
        checksums, calls = self._put_in, self._calls
        self._put_in, self._calls = [], []
        return _digest(checksums), blake3(repr(calls).encode()).digest()

    def run(self, work: Callable[[TorchLane], None]) -> None:
        """Do something in the lane, watching the lane-mates meanwhile. What the device is given next comes after it."""
        if (lane := self._lane) is None:
            return
        is_inference = torch.is_inference_mode_enabled()

        def in_background() -> None:
            with torch.inference_mode(is_inference), torch.no_grad():
                work(lane)

        job = self._background.submit(in_background)
        self._watch(lane, job.launch())
        if job.hold_up_stream(self._device):
            self._pending.append(job)
            self._wait(_AHEAD_IN_BACKWARD if is_in_backward() else 0)

    def _wait(self, pending: int) -> None:
        while self._lane is not None and len(self._pending) > pending:
            self._watch(self._lane, self._pending.popleft())

    def _watch(self, lane: TorchLane, job: Job) -> None:
        with self._presence.guard(), self._phase("communicate"):
            lane.wait(self._keys.ahead_of("the lane's slices"), job)


def _digest(parts: list[Tensor]) -> bytes:
    return blake3(view_of(torch.cat(parts)) if parts else b"").digest()
