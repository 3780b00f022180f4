"""A process group whose ranks are shards, and whose collectives are voted."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_draco.compat.callers import place_of_call
from lightning_draco.compat.metrics import subject_of_call
from lightning_draco.compat.process_groups import PythonGroup
from lightning_draco.protocol.keys import detailed
from lightning_draco.protocol.own_values import Subject, Use
from lightning_draco.protocol.synced import Synced
from lightning_draco.views import tensors
from lightning_draco.views.tensors import fill, plain


class Work(dist.Work):
    """The handle of a collective. ``finish`` is what is left to do when the script waits."""

    def __init__(self, result: Any = None, finish: Callable[[], None] | None = None) -> None:
        super().__init__()
        self._result = result
        self._finish = finish

    def wait(self, timeout: timedelta | None = None) -> bool:
        """Wait until it is done, or for the strategy's timeout."""
        finish, self._finish = self._finish, None
        if finish is not None:
            finish()
        return True

    def is_completed(self) -> bool:
        """Nothing goes on in the background, so this waits too."""
        return self.wait()

    def get_future(self) -> torch.futures.Future[Any]:
        """A future that has its result."""
        future: torch.futures.Future[Any] = torch.futures.Future()
        future.set_result(self.result())
        return future

    def result(self) -> Any:
        """The tensors that were written."""
        self.wait()
        return self._result


class ShardGroup(PythonGroup):
    """Has the methods that ``torch.distributed``'s functions end in, with their arguments. Each one is a gather.

    Attributes:
        members: The shards, in the order of their ranks in this group.
    """

    def __init__(self, synced: Synced, members: Sequence[int], backend: str) -> None:
        super().__init__(members.index(synced.shard), len(members), backend)
        self.members = tuple(members)
        self._synced = synced
        self._receiving = 0
        self._sending: list[Callable[[], None]] = []
        self._batch: list[Work] | None = None

    def move_to(self, synced: Synced) -> bool:
        """Serve a later run, if this process has the same shard there. A script may keep its groups."""
        fits = (synced.shard, synced.everyone) == (self._synced.shard, self._synced.everyone)
        self._synced = synced if fits else self._synced
        return fits

    def subgroup(self, members: Sequence[int]) -> "ShardGroup":
        """A group of some shards, this rank's among them."""
        return ShardGroup(self._synced, members, self.name())

    def exchange(self, call: str, value: Any, *, detail: object = "", root: int | None = None) -> tuple[list[Any], str]:
        """Return each rank's value, or only that of ``root``, and the words for the script's call."""
        subject = _subject(call, Use.ANY if root is None else Use.BROADCAST)
        purpose = detailed(f"torch.distributed.{call}", repr((detail, root)))
        senders = None if root is None else [self.members[root]]
        return self._synced.gather(purpose, subject, value, self.members, senders), subject.label

    def allreduce(self, outputs: Tensor | Sequence[Tensor], opts: Any = None) -> Work:
        for tensor in [outputs] if isinstance(outputs, Tensor) else outputs:
            fill(tensor, *self._reduce("all_reduce", plain(tensor), opts))
        return Work(outputs)

    def reduce(self, outputs: Sequence[Tensor], opts: Any) -> Work:
        result = self._reduce("reduce", plain(outputs[0]), opts)
        if self.rank() == opts.rootRank:
            fill(outputs[0], *result)
        return Work(outputs)

    def reduce_scatter(self, outputs: Sequence[Tensor], inputs: Sequence[Sequence[Tensor]], opts: Any = None) -> Work:
        name = tensors.name_of(getattr(opts, "reduceOp", None))
        parts, label = self.exchange("reduce_scatter", list(map(plain, inputs[0])), detail=name)
        fill(outputs[0], tensors.reduced([part[self.rank()] for part in parts], name, label), label)
        return Work(outputs)

    def reduce_scatter_single(self, output: Tensor, whole: Tensor, opts: Any = None) -> Work:
        return self.reduce_scatter([output], [whole.reshape(self.size(), -1).unbind()], opts)

    def broadcast(self, outputs: Tensor | Sequence[Tensor], opts: Any) -> Work:
        tensor = outputs if isinstance(outputs, Tensor) else outputs[0]
        parts, label = self.exchange("broadcast", plain(tensor), root=getattr(opts, "rootRank", opts))
        fill(tensor, parts[0], label)
        return Work(outputs)

    def scatter(self, outputs: Sequence[Tensor], inputs: Sequence[Sequence[Tensor]], opts: Any) -> Work:
        parts, label = self.exchange("scatter", list(map(plain, inputs[0] if inputs else ())), root=opts.rootRank)
        fill(outputs[0], parts[0][self.rank()], label)
        return Work(outputs)

    def allgather(self, outputs: Sequence[Sequence[Tensor]], inputs: Sequence[Tensor], opts: Any = None) -> Work:
        _fill_each(outputs[0], *self.exchange("all_gather", plain(inputs[0])))
        return Work(outputs)

    def allgather_coalesced(
        self, outputs: Sequence[Sequence[Tensor]], inputs: Sequence[Tensor], opts: Any = None
    ) -> Work:
        parts, label = self.exchange("all_gather_coalesced", list(map(plain, inputs)))
        for targets, part in zip(outputs, parts, strict=True):
            _fill_each(targets, part, label)
        return Work(outputs)

    def all_gather_single(self, output: Tensor, own: Tensor, opts: Any = None) -> Work:
        parts, label = self.exchange("all_gather", plain(own))
        fill(output, torch.stack(tensors.alike(parts, label)), label)
        return Work([output])

    def all_gather_single_coalesced(
        self, outputs: Sequence[Tensor], inputs: Sequence[Tensor], opts: Any = None
    ) -> Work:
        for output, own in zip(outputs, inputs, strict=True):
            self.all_gather_single(output, own)
        return Work(outputs)

    def reduce_scatter_single_coalesced(
        self, outputs: Sequence[Tensor], inputs: Sequence[Tensor], opts: Any = None
    ) -> Work:
        for output, whole in zip(outputs, inputs, strict=True):
            self.reduce_scatter_single(output, whole, opts)
        return Work(outputs)

    def gather(self, outputs: Sequence[Sequence[Tensor]], inputs: Sequence[Tensor], opts: Any) -> Work:
        parts, label = self.exchange("gather", plain(inputs[0]), detail=opts.rootRank)
        if self.rank() == opts.rootRank:
            _fill_each(outputs[0], parts, label)
        return Work(outputs)

    def gather_single(self, output: Tensor, own: Tensor, opts: Any) -> Work:
        parts, label = self.exchange("gather", plain(own), detail=opts.rootRank)
        if self.rank() == opts.rootRank:
            fill(output, torch.stack(tensors.alike(parts, label)), label)
        return Work([output])

    def alltoall(self, outputs: Sequence[Tensor], inputs: Sequence[Tensor], opts: Any = None) -> Work:
        parts, label = self.exchange("all_to_all", list(map(plain, inputs)))
        _fill_each(outputs, [part[self.rank()] for part in parts], label)
        return Work(outputs)

    def all_to_all_single(
        self, output: Tensor, whole: Tensor, output_sizes: Sequence[int], sizes: Sequence[int], opts: Any = None
    ) -> Work:
        def split(tensor: Tensor, lengths: Sequence[int]) -> Sequence[Tensor]:
            return tensor.detach().split(list(lengths) or [len(tensor) // self.size()] * self.size())

        return self.alltoall(split(output, output_sizes), split(whole, sizes))

    def barrier(self, opts: Any = None) -> Work:
        self._synced.barrier(_subject("barrier", Use.ANY).label, self.members)
        return Work()

    def monitored_barrier(self, timeout: timedelta | None = None, wait_all_ranks: bool = False) -> None:
        self.barrier()

    def send(self, inputs: Sequence[Tensor], receiver: int, tag: int) -> Work:
        return self.send_value(plain(inputs[0]), receiver, tag)

    def recv(self, outputs: Sequence[Tensor], sender: int, tag: int) -> Work:
        return self.receive_value(lambda value, label: fill(outputs[0], value, label), sender, tag)

    def recv_anysource(self, outputs: Sequence[Tensor], tag: int) -> Work:
        raise ValueError(
            f"`recv` at {place_of_call()} has no `src`, so each lane could hear another rank first. Name one."
        )

    def send_value(self, value: Any, receiver: int, tag: object) -> Work:
        """Send a plain value to one rank."""
        wait = self._synced.send(value, self.members[receiver], f"{self.members} {tag}")

        def finish() -> None:
            self._sending.append(wait)
            self._finish_sends()

        return self._note(Work(finish=finish))

    def receive_value(self, take: Callable[[Any, str], None], sender: int, tag: object) -> Work:
        """Give ``take`` what a rank sends, and the words for the script's call."""
        subject = _subject("recv", Use.ANY)
        wait = self._synced.receive(subject, self.members[sender], f"{self.members} {tag}")
        self._receiving += 1

        def finish() -> None:
            take(wait(), subject.label)
            self._receiving -= 1
            self._finish_sends()

        return self._note(Work(finish=finish))

    def _note(self, work: Work) -> Work:
        if self._batch is not None:
            self._batch.append(work)
        return work

    def _start_coalescing(self, device: torch.device) -> None:
        """Older versions of torch put this around a batch of sends on a GPU, whatever the group says."""
        self._batch = []

    def _end_coalescing(self, device: torch.device) -> Work:
        works, self._batch = self._batch or [], None

        def finish() -> None:
            for work in works:
                work.wait()

        return Work(finish=finish)

    def _finish_sends(self) -> None:
        """Only once nothing is left to receive: two ranks that each waited for their send first would never go on."""
        while self._sending and not self._receiving:
            self._sending.pop(0)()

    def _reduce(self, call: str, own: Tensor, opts: Any) -> tuple[Tensor, str]:
        name = tensors.name_of(getattr(opts, "reduceOp", opts))
        parts, label = self.exchange(call, own, detail=name)
        return tensors.reduced(parts, name, label), label

    allreduce_coalesced = allreduce
    # Their names in older versions of torch.
    allgather_into_tensor_coalesced = all_gather_single_coalesced
    reduce_scatter_tensor_coalesced = reduce_scatter_single_coalesced
    _allgather_base, _reduce_scatter_base, alltoall_base = all_gather_single, reduce_scatter_single, all_to_all_single


def members_of(group: object) -> Sequence[int] | None:
    """The shards of a ``group`` that was passed to Lightning or torchmetrics, or ``None`` for all."""
    if isinstance(group, ShardGroup):
        return group.members
    if group is None or group is dist.group.WORLD:
        return None
    raise ValueError(
        f"The group that is passed at {place_of_call()} picks out processes, but DRACO syncs over shards. Leave it at"
        ' `None`, or take `strategy="draco_ddp"` and make the group in `setup()` or later.'
    )


def _subject(call: str, use: Use) -> Subject:
    return subject_of_call(f"`torch.distributed.{call}`", use)


def _fill_each(targets: Sequence[Tensor], parts: Sequence[Any], label: str) -> None:
    if len(targets) != len(parts):
        raise ValueError(
            f"{label} has room for {len(targets)} tensors, but {len(parts)} came. Size the list by the group."
        )
    for target, part in zip(targets, parts, strict=True):
        fill(target, part, label)
