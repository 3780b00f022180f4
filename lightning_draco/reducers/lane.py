"""A lane's collectives, through ``torch.distributed``, in a process group that holds that lane alone."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from itertools import accumulate
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_draco.digest.payload import allocate, as_tensor
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.presence import Patience, Presence
from lightning_draco.transport.frames import Cause, Missing
from lightning_draco.transport.transport import Transport

# Bounds the scratch memory of the ordered sum.
_BLOCK_VALUES = 1 << 24
# Some systems cap one socket write at 2 GiB.
_BLOCK_BYTES = 1 << 28
_LOOK_UP_EVERY = timedelta(seconds=0.25)
_POLL_SECONDS = 1e-4
_UNUSED_TAG = 1
# A back end's own timeout closes the group without a word of who was late, so ours must come first.
GRACE = timedelta(minutes=1)


class LaneGroups(NamedTuple):
    """A lane's process groups: gloo's for bytes on the CPU, and the job's back end for sums. They may be one."""

    for_bytes: dist.ProcessGroup
    for_sums: dist.ProcessGroup


class TorchLane:
    """One complete data-parallel job.

    Args:
        ranks: The lane's ranks in shard order.
        groups: Its process groups, which number those ranks in ascending order. A lane that comes back has new ones.
        adds_in_order: gloo's all-reduce adds in an order that follows from the ranks' order alone. Other back ends
            choose theirs by the hardware, and a lane whose ranks are not in shard order would differ too.
        transport: Tells when a lane-mate has stopped.
        presence: Says why a collective failed.
    """

    def __init__(
        self, ranks: Sequence[int], groups: LaneGroups, adds_in_order: bool, transport: Transport, presence: Presence
    ) -> None:
        self._ranks = ranks
        self._members = sorted(ranks)
        self._places = [self._members.index(rank) for rank in ranks]
        self._mates = [rank for rank in ranks if rank != transport.rank]
        self.groups = groups
        self._adds_in_order = adds_in_order
        self._transport = transport
        self._presence = presence

    def gather(self, key: Key, own: memoryview, lengths: Sequence[int]) -> list[memoryview]:
        """Return each shard's bytes. They come straight from it, where an all-gather would relay them."""
        size = len(self._ranks)
        sizes = [length for _, length in sorted(zip(self._ranks, lengths, strict=True))]
        expected, table = lengths[self._ranks.index(self._transport.rank)], allocate(sum(sizes))
        copies = (as_tensor(own) if len(own) == expected else as_tensor(bytes(expected))).repeat(size)
        self._run(key, self.groups.for_bytes, "alltoall_base", as_tensor(table), copies, sizes, [expected] * size)
        ends = list(accumulate(sizes))
        return [table[ends[place] - sizes[place] : ends[place]] for place in self._places]

    def broadcast(self, key: Key, data: memoryview, shard: int) -> None:
        """Overwrite ``data`` with that of ``shard``."""
        for start in range(0, len(data), _BLOCK_BYTES):
            block = as_tensor(data[start : start + _BLOCK_BYTES])
            self._run(key, self.groups.for_bytes, "broadcast", block, self._places[shard])

    def sum(self, key: Key, buffer: Tensor) -> None:
        """Replace ``buffer`` with its sum over the shards."""
        if self._adds_in_order:
            for block in buffer.split(_BLOCK_VALUES):
                self._sum_in_order(key, block)
        else:
            self._run(key, self.groups.for_sums, "allreduce", [buffer])

    def _sum_in_order(self, key: Key, block: Tensor) -> None:
        """Each rank adds one slice from all shards, and all gather the slices: the traffic of an all-reduce."""
        padded = block.new_zeros(len(self._ranks), -(-len(block) // len(self._ranks)))
        padded.view(-1)[: len(block)] = block
        slices = torch.empty_like(padded)
        self._run(key, self.groups.for_sums, "alltoall_base", slices, padded, [], [])
        total = slices[self._places[0]]
        for place in self._places[1:]:
            total += slices[place]
        self._run(key, self.groups.for_sums, "allgather", [list(padded)], [total])
        block.copy_(padded.view(-1)[: len(block)])

    def _run(self, key: Key, group: dist.ProcessGroup, collective: str, *args: Any) -> None:
        """Call the group's own method, since torch's functions know only the groups that all ranks made together."""
        doing, patience = f"in {key}", Patience(self._presence.seconds)
        try:
            with self._transport.waiting_for(self._mates):
                with self._failing(doing):
                    work = getattr(group, collective)(*args)
                while True:
                    with self._failing(doing):
                        if self._wait(work, group):
                            return
                    self._presence.require(self._transport.gone(self._mates), doing)
                    overdue = self._transport.silent(self._mates) or dict.fromkeys(self._mates, Missing(Cause.LATE))
                    self._presence.bear_with(overdue, doing, patience)
        except BaseException as error:
            self._presence.stop(error)  # first, so that the lane-mates know why their collective fails
            self.hang_up()
            raise

    @contextmanager
    def _failing(self, doing: str) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            self._presence.after_failure(self._mates, doing, error)

    def _wait(self, work: dist.Work, group: dist.ProcessGroup) -> bool:
        """Return whether the collective ended before a lane-mate stopped or fell silent, and before the timeout."""
        deadline, has_stopped = time.monotonic() + self._presence.seconds, False
        while not work.is_completed():
            if has_stopped or time.monotonic() > deadline:
                return False
            # A lane-mate may stop just after it has done its part, so its bytes get one more turn to arrive.
            has_stopped = bool(self._transport.gone(self._mates) or self._transport.silent(self._mates))
            if group is self.groups.for_bytes:
                with suppress(RuntimeError):
                    work.wait(_LOOK_UP_EVERY)
            else:
                _poll(work)
        work.wait()
        return True

    def hang_up(self) -> None:
        """End any pending collective, which would keep the process from exiting."""
        if self.groups.for_sums is not self.groups.for_bytes:
            with suppress(RuntimeError):
                self.groups.for_sums.abort()
        # gloo has no call to close a group's links, but closes them all when a wait for one peer times out.
        for place in (self._members.index(mate) for mate in self._mates):
            with suppress(RuntimeError):
                nothing = torch.empty(1, device="cpu")
                self.groups.for_bytes.recv([nothing], place, _UNUSED_TAG).wait(timedelta(milliseconds=1))


def _poll(work: dist.Work) -> None:
    """NCCL's ``wait`` doesn't block the host, and with a time limit it gives up the collective for good."""
    end = time.monotonic() + _LOOK_UP_EVERY.total_seconds()
    while not work.is_completed() and time.monotonic() < end:
        time.sleep(_POLL_SECONDS)
