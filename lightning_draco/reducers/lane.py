"""A lane's collectives, through ``torch.distributed``, in a process group that holds that lane alone."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_draco.compat.torch_internals import copy_each
from lightning_draco.digest.memory import flat_bytes
from lightning_draco.digest.payload import allocate, as_tensor
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.lanes import Job
from lightning_draco.protocol.presence import Patience, Presence
from lightning_draco.reducers.nccl import Lookout
from lightning_draco.reducers.tree import Exchange, Transfers, TreeSum
from lightning_draco.transport.frames import Cause, Missing
from lightning_draco.transport.transport import Transport

# Bounds the scratch memory of a sum.
_BLOCK_VALUES = 1 << 24
# Some systems cap one socket write at 2 GiB.
_BLOCK_BYTES = 1 << 28
_LOOK_UP_SECONDS = 0.25
_SUM_TAG, _UNUSED_TAG = 0, 1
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
        tree: This rank's part in a sum. A back end's all-reduce would choose its order by the hardware.
        transport: Tells when a lane-mate has stopped.
        presence: Says why a collective failed.
    """

    def __init__(
        self, ranks: Sequence[int], groups: LaneGroups, tree: TreeSum, transport: Transport, presence: Presence
    ) -> None:
        self._ranks = ranks
        self._members = sorted(ranks)
        self._places = [self._members.index(rank) for rank in ranks]
        self._mates = [rank for rank in ranks if rank != transport.rank]
        place = self._shard = ranks.index(transport.rank)
        self._ring = {ranks[place - 1], ranks[(place + 1) % len(ranks)]} - {transport.rank}
        self.groups = groups
        self._tree = tree
        self._transport = transport
        self._presence = presence
        self._lookout: Lookout | None = None
        self._aborted: dist.ProcessGroup | None = None
        self._aborting = threading.Lock()

    def connect(self, device: torch.device) -> None:
        """With new groups, all ranks of the lane call this. NCCL meets in its first call, through a store.

        The first sum is too late for that: the store may be gone by then, or be one that only this thread may use.
        """
        if not self._is_gloo:
            nothing, lengths = torch.empty(0, device=device), [0] * len(self._ranks)
            self.groups.for_sums.alltoall_base(nothing, nothing.clone(), lengths, lengths).wait()
        self.look_out()

    def look_out(self) -> None:
        """Until `release`, free this rank from a collective on the device if a lane-mate is lost."""
        self.release()
        if not self._is_gloo:
            self._lookout = Lookout(self._has_lost_a_mate, partial(self._abort, self.groups.for_sums))

    def release(self) -> None:
        """Stop looking out for lost lane-mates in the background."""
        if self._lookout is not None:
            self._lookout.stop()

    def gather(self, key: Key, own: memoryview, lengths: Sequence[int]) -> list[memoryview]:
        """Return each shard's bytes. They come straight from it, where an all-gather would relay them."""
        size = len(self._ranks)
        sizes = [length for _, length in sorted(zip(self._ranks, lengths, strict=True))]
        expected, table = lengths[self._shard], allocate(sum(sizes))
        copies = (as_tensor(own) if len(own) == expected else as_tensor(bytes(expected))).repeat(size)
        self._run(key, "alltoall_base", as_tensor(table), copies, sizes, [expected] * size)
        ends = list(accumulate(sizes))
        return [table[ends[place] - sizes[place] : ends[place]] for place in self._places]

    def broadcast(self, key: Key, data: memoryview, shard: int) -> None:
        """Overwrite ``data`` with that of ``shard``."""
        for start in range(0, len(data), _BLOCK_BYTES):
            block = as_tensor(data[start : start + _BLOCK_BYTES])
            self._run(key, "broadcast", block, self._places[shard])

    def sum(self, buffer: Tensor) -> None:
        """From inside a job: replace ``buffer`` with its sum over the shards."""
        for block in buffer.split(_BLOCK_VALUES):
            summed, exchange = self._prepare(block)
            self._tree(summed, exchange)
            if summed is not block:
                block.copy_(summed)

    def sum_slices(self, own: Tensor, rows: Tensor) -> None:
        """From inside a job: fill ``own`` with the sum of all shards' ``rows[shard]``. The rows are used up."""
        length = max(_BLOCK_VALUES // len(rows), 1)
        for target, block in zip(own.split(length), rows.split(length, dim=1), strict=True):
            parts, exchange = self._prepare(block)
            target.copy_(self._tree.scatter(parts.unbind(), exchange))

    def gather_slices(self, rows: Tensor, own: Tensor) -> None:
        """From inside a job: fill ``rows`` with each shard's ``own``, which may be this rank's row."""
        if not self._is_gloo:
            outputs = [rows[self._ranks.index(rank)] for rank in self._members]
            with _reporting():
                self.groups.for_sums.allgather([outputs], [own]).wait()
            return
        room = rows if rows.is_cpu else torch.empty_like(rows, device="cpu")
        if room[self._shard].data_ptr() != own.data_ptr():
            room[self._shard] = own
        others = [(shard, row) for shard, row in enumerate(room) if shard != self._shard]
        self.swap_on_host([(shard, room[self._shard]) for shard, _ in others], others)
        if room is not rows:
            rows.copy_(room)

    def swap_on_host(self, sends: Transfers, receives: Transfers) -> None:
        """From inside a job: move contiguous tensors from where they lie to where they belong, through gloo."""

        def blocks(transfers: Transfers) -> Iterator[tuple[list[Tensor], int]]:
            for shard, part in (each for each in transfers if each[1].numel()):
                yield from (([block], self._places[shard]) for block in flat_bytes(part).split(_BLOCK_BYTES))

        group = self.groups.for_bytes
        with _reporting():
            works = [group.recv(block, place, _SUM_TAG) for block, place in blocks(receives)]
            works += [group.send(block, place, _SUM_TAG) for block, place in blocks(sends)]
            for work in works:
                work.wait()

    def wait(self, key: Key, job: Job) -> None:
        """Wait for a job that may be waiting for lane-mates, for as long as they are there."""
        with self._watching(key) as doing:
            self._await(doing, job.has_ended)
            try:
                job.check()
            except _BackendError:
                raise
            except Exception as error:  # this rank's own, such as a lack of memory
                own_error = error
            else:
                if self._aborted is self.groups.for_sums:  # a kernel that is aborted ends as if it had its result
                    raise _BackendError(RuntimeError("The lane's group was aborted."))
                return
        raise own_error

    def hang_up(self) -> None:
        """End any pending collective, which would keep the process from exiting."""
        self.release()
        if not self._is_gloo:
            self._abort(self.groups.for_sums)
        # gloo has no call to close a group's links, but closes them all when a wait for one peer times out.
        for place in (self._members.index(mate) for mate in self._mates):
            with suppress(RuntimeError):
                nothing = torch.empty(1, device="cpu")
                self.groups.for_bytes.recv([nothing], place, _UNUSED_TAG).wait(timedelta(milliseconds=1))

    def _abort(self, group: dist.ProcessGroup) -> None:
        with self._aborting, suppress(RuntimeError):
            if self._aborted is not group:
                self._aborted = group
                group.abort()

    def _has_lost_a_mate(self) -> bool:
        """One that has raised may go on with the same groups, if all the others raise too."""
        for mate in self._ring:
            self._transport.links.watch(mate)
        gone = self._transport.gone(self._mates).values()
        return any(why.cause is not Cause.RAISED for why in gone) or bool(self._transport.silent(self._mates))

    @property
    def _is_gloo(self) -> bool:
        return self.groups.for_sums is self.groups.for_bytes

    def _prepare(self, block: Tensor) -> tuple[Tensor, Exchange]:
        """What to add up, and how to exchange its parts. gloo sends only from the host."""
        return (
            (block.cpu(), self.swap_on_host) if self._is_gloo else (block, partial(self._exchange_at_once, like=block))
        )

    def _exchange_at_once(self, sends: Transfers, receives: Transfers, *, like: Tensor) -> None:
        """One call, since NCCL must be given them all together. Its ``wait`` holds up only the device's stream."""
        (outgoing, sent), (incoming, expected) = self._by_place(sends), self._by_place(receives)
        given, room = torch.cat([like.new_empty(0), *outgoing]), like.new_empty(sum(expected))
        with _reporting():
            self.groups.for_sums.alltoall_base(room, given, expected, sent).wait()
        copy_each(incoming, list(room.split([len(part) for part in incoming])) if incoming else [])

    def _by_place(self, transfers: Transfers) -> tuple[list[Tensor], list[int]]:
        """The tensors in the group's order, and how many values each member has in them."""
        lengths = [0] * len(self._places)
        for shard, part in transfers:
            lengths[self._places[shard]] += len(part)
        return [part for _, part in sorted(transfers, key=lambda each: self._places[each[0]])], lengths

    def _run(self, key: Key, collective: str, *args: Any) -> None:
        """Call the group's own method, since torch's functions know only the groups that all ranks made together."""
        with self._watching(key) as doing:
            with _reporting():
                work = getattr(self.groups.for_bytes, collective)(*args)
            self._await(doing, partial(_has_ended, work))
            with _reporting():
                work.wait()

    @contextmanager
    def _watching(self, key: Key) -> Iterator[str]:
        doing = f"in {key}"
        try:
            with self._transport.waiting_for(self._mates):
                try:
                    yield doing
                except _BackendError as error:
                    self._presence.after_failure(self._mates, doing, error.cause)
        except BaseException as error:
            self._presence.stop(error)  # first, so that the lane-mates know why their collective fails
            self.hang_up()
            raise

    def _await(self, doing: str, has_ended: Callable[[float], bool]) -> None:
        patience = Patience(self._presence.seconds)
        while not self._ends_in_time(has_ended, patience.seconds):
            self._presence.require(self._transport.gone(self._mates), doing)
            overdue = self._transport.silent(self._mates) or dict.fromkeys(self._mates, Missing(Cause.LATE))
            self._presence.bear_with(overdue, doing, patience)

    def _ends_in_time(self, has_ended: Callable[[float], bool], seconds: float) -> bool:
        """Return whether the work ended before a lane-mate stopped or fell silent, and before the timeout."""
        deadline = time.monotonic() + seconds
        while not has_ended(_LOOK_UP_SECONDS):
            for mate in self._ring:  # whoever finds a gap in the ring tells all
                self._transport.links.watch(mate)
            if self._transport.gone(self._mates) or self._transport.silent(self._mates):
                # A lane-mate may stop just after it has done its part, so its bytes get one more turn to arrive.
                return has_ended(_LOOK_UP_SECONDS)
            if time.monotonic() > deadline:
                return False
        return True


class _BackendError(Exception):
    """A collective has failed, which is seldom this rank's own doing."""

    def __init__(self, cause: RuntimeError) -> None:
        super().__init__(str(cause))
        self.cause = cause


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise _BackendError(error) from error


def _has_ended(work: dist.Work, seconds: float) -> bool:
    with suppress(RuntimeError):
        work.wait(timedelta(seconds=seconds))
    return work.is_completed()
