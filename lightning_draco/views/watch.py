"""Catches the collectives that no vote covers, and the reads of the number of processes."""

import inspect
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch.distributed import distributed_c10d

from lightning_draco.compat import process_groups, torch_internals
from lightning_draco.compat.callers import is_called_by_lightning, is_inside, place_of_call
from lightning_draco.compat.patches import Patches
from lightning_draco.errors import DracoError
from lightning_draco.protocol.attendance import Attendance
from lightning_draco.settings import Settings
from lightning_draco.views import object_lists
from lightning_draco.views.group import ShardGroup
from lightning_draco.views.notices import Notices

# Not every version of torch has them all.
_COLLECTIVES = (
    "all_reduce", "all_reduce_coalesced", "reduce", "reduce_scatter", "reduce_scatter_tensor", "reduce_scatter_single",
    "all_gather", "all_gather_coalesced", "all_gather_into_tensor", "all_gather_single", "gather", "gather_single",
    "broadcast", "scatter", "all_to_all", "all_to_all_single", "send", "recv", "isend", "irecv",
    "barrier", "monitored_barrier", *object_lists.WRAPPERS,
)  # fmt: skip
_WORLD_SIZE = sys.intern("WORLD_SIZE")
_IN_STEP = "`training_step` called `torch.distributed` itself"
_IN_WRITER = "A prediction writer called `torch.distributed` itself"


class Watch:
    """A collective on a group of processes is refused where it does harm at once, and warned of elsewhere.

    Such a group is of no use once a rank has been lost. Only its barrier can be done another way, by ``barrier``.
    """

    def __init__(
        self, settings: Settings, notices: Notices, attendance: Attendance, barrier: Callable[[], None]
    ) -> None:
        self._notices = notices
        self._attendance = attendance
        self._barrier = barrier
        self._is_on = settings.max_adversaries > 0
        self._count: int | None = None
        self._refusal: tuple[str, str] | None = None
        if settings.num_lanes == 1:
            self._harm = "No vote covers that, so one faulty rank can change what the others get."
            self._fix = 'Take `strategy="draco_ddp"`, whose repetition code votes on it.'
        else:
            self._harm = "That counts each shard several times, and lets one faulty rank change what the others get."
            self._fix = (
                "Its group was made before the ranks met, so it counts processes. Make it in `setup()` or later."
                if settings.view == "ddp"
                else 'Take `strategy="draco_ddp"`, where it runs over the shards and is voted. Or use `self.all_gather`'
                " or the methods of `self.trainer.strategy`."
            )

    def watch_collectives(self, patches: Patches) -> None:
        """Look at each call of one of ``torch.distributed``'s functions."""
        if self._is_on:
            functions = {name: vars(distributed_c10d)[name] for name in _COLLECTIVES if hasattr(distributed_c10d, name)}
            places = {name: list(inspect.signature(each).parameters).index("group") for name, each in functions.items()}
            wrappers = {name: partial(self._collective, name, place) for name, place in places.items()}
            patches.wrap_everywhere(distributed_c10d, wrappers)
            process_groups.make_groups_by(lambda *_: self._refuse("new_group"), self._lacks_processes, patches)

    def _lacks_processes(self) -> bool:
        return self._attendance.is_broken and not isinstance(dist.group.WORLD, ShardGroup)

    def _refuse(self, name: str) -> NoReturn:
        raise DracoError(
            f"`torch.distributed.{name}` at {place_of_call()} takes the processes that the job started with, and one of"
            f" them has been lost. {self._fix}"
        )

    def watch_numbers(self, patches: Patches) -> None:
        """Look at each read of ``torch.distributed``'s numbers."""

        def get_world_size(original: Callable[..., int], group: Any = None) -> int:
            if not isinstance(group, ShardGroup):
                self._notices.note_size("`torch.distributed.get_world_size()`")
            return original(group)

        def get_rank(original: Callable[..., int], group: Any = None) -> int:
            self._notices.note_rank()
            return original(group)

        patches.wrap_everywhere(distributed_c10d, {"get_world_size": get_world_size, "get_rank": get_rank})

    def watch_environment(self, patches: Patches) -> None:
        """Look at each read of ``WORLD_SIZE``."""

        def read(original: Callable[..., Any], environment: Any, name: Any) -> Any:
            value = original(environment, name)
            # A name in the source is this very object. A copy of the whole environment asks with one made anew.
            if name is _WORLD_SIZE:
                self._notices.note_size("`WORLD_SIZE`")
            return value

        patches.wrap(type(os.environ), "__getitem__", read)

    @contextmanager
    def step(self) -> Iterator[None]:
        """Around ``training_step``."""
        # A call to the group's own methods, or to torch's functional collectives, shows only in its count.
        if self._count_unseen():
            self._notices.warn("", f"A hook or a callback called `torch.distributed` itself. {self._harm} {self._fix}")
        self._notices.is_in_step = True
        try:
            with self._refusing(_IN_STEP, self._harm):
                yield
        finally:
            self._notices.is_in_step = False
        if self._count_unseen():
            raise DracoError(f"{_IN_STEP}. {self._harm} {self._fix}")

    def _count_unseen(self) -> int:
        """How many collectives have run on the group of all processes since the last look, if that can be told."""
        if not self._is_on or isinstance(dist.group.WORLD, process_groups.PythonGroup):
            return 0
        before, self._count = self._count, torch_internals.count_collectives()
        return 0 if before is None else self._count - before

    def writer(self) -> AbstractContextManager[None]:
        """The context for a prediction writer."""
        return self._refusing(_IN_WRITER, "Only the first lane runs a writer, so the call would never end.")

    @contextmanager
    def _refusing(self, deed: str, harm: str) -> Iterator[None]:
        before, self._refusal = self._refusal, (deed, harm)
        try:
            yield
        finally:
            self._refusal = before

    # torch.compile would turn the call into one of its own, past this check and past the vote.
    @torch.compiler.disable
    def _collective(self, name: str, place: int, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        group = (args[place] if place < len(args) else kwargs.get("group")) or dist.group.WORLD
        is_voted = isinstance(group, ShardGroup) or group == dist.GroupMember.NON_GROUP_MEMBER
        if not is_voted and not is_called_by_lightning():
            caller = place_of_call()
            if self._refusal is not None:
                deed, harm = self._refusal
                raise DracoError(f"{deed}: `{name}` at {caller}. {harm} {self._fix}")
            deed = (
                "syncs a metric over all processes"
                if is_inside("torchmetrics")
                else f"calls `torch.distributed.{name}`"
            )
            harm = "That waits for all processes." if deed.endswith("barrier`") else self._harm
            self._notices.warn(caller, f"{caller} {deed}. {harm} {self._fix}")
            self._count = None
            is_plain_barrier = (
                name == "barrier" and group is dist.group.WORLD and not (args[1:] or kwargs.get("async_op"))
            )
            if is_plain_barrier and (self._attendance.goes_on or self._attendance.is_new):
                return self._barrier()
            if self._attendance.is_broken:
                self._refuse(name)
        return original(*args, **kwargs)
