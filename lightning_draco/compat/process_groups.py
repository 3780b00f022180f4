"""What torch needs in order to take a group that is written in Python for one of its own."""

import inspect
from collections.abc import Callable, Sequence
from datetime import timedelta
from itertools import count
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch.distributed import distributed_c10d

from lightning_draco.compat.patches import Patches
from lightning_draco.errors import DracoError

if TYPE_CHECKING:
    # torch's stubs have overloads for each method, which its own functions never call.
    _Base: Any
else:
    _Base = dist.ProcessGroup

_numbers = count()


class PythonGroup(_Base):
    """A group with no back end, which gives the name of the job's when asked."""

    def __init__(self, rank: int, size: int, backend: str) -> None:
        super().__init__(rank, size)
        self._backend = backend
        self._name = f"draco {next(_numbers)}"

    def name(self) -> str:
        """The back end's name."""
        return self._backend

    _get_backend_name = name

    def getGroupName(self) -> str:
        """By this, torch's functional collectives find the group."""
        return self._name

    group_name = property(getGroupName)

    @property
    def _device_types(self) -> list[torch.device]:
        return [torch.device("cpu")]

    def _get_backend(self, device: torch.device) -> Any:
        return SimpleNamespace(supports_coalescing=False)

    def __deepcopy__(self, memo: object) -> "PythonGroup":
        # A copy of a layer that holds this group, as for a moving average, syncs in it too.
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # In a file it stands for the default group.
        return type(None), ()


def register_group(group: PythonGroup, ranks: Sequence[int]) -> Callable[[], None]:
    """Tell torch which ``ranks`` of the default group are in ``group``. Returns the function that undoes that."""
    world, default = distributed_c10d._world, distributed_c10d._get_default_group()
    entries: list[tuple[dict[Any, Any], Any]] = [
        (world.pg_map, world.pg_map[default]),
        (world.pg_backend_config, world.pg_backend_config[default]),
        (world.pg_group_ranks, {rank: place for place, rank in enumerate(ranks)}),
    ]
    for table, entry in entries:
        table[group] = entry
    distributed_c10d._register_process_group(group.group_name, group)

    def forget() -> None:
        distributed_c10d._unregister_process_group(group.group_name)
        for table, _ in entries:
            table.pop(group, None)

    return forget


def make_default(group: dist.ProcessGroup) -> Callable[[], None]:
    """Make ``group`` the default one. Returns the function that puts the earlier one back, if it still exists."""
    world = distributed_c10d._world
    before, world.default_pg = world.default_pg, group

    def undo() -> None:
        if world.default_pg is group:
            world.default_pg = before

    return undo


def stand_in_for_world(rank: int, size: int, backend: str) -> None:
    """Give a process that can't meet all ranks a default group that knows its numbers, and does nothing else."""
    dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
    register_group(world := PythonGroup(rank, size, backend), range(size))
    make_default(world)


def meet_at(store: dist.Store, backend: str, rank: int, size: int, patience: timedelta, timeout: timedelta) -> Any:
    """Make a group at a store of its own. It has a process group's methods, and torch's functions don't know it.

    Args:
        patience: For the members to come.
        timeout: For each collective.
    """
    store = dist.PrefixStore(backend, store)
    group: Any
    if backend == "gloo":
        group = distributed_c10d.ProcessGroupGloo(store, rank, size, patience)
    elif backend == "nccl":
        group = distributed_c10d.ProcessGroupNCCL(store, rank, size, distributed_c10d.ProcessGroupNCCL.Options())
    else:
        raise DracoError(f"A lane can come back under gloo or NCCL, but this job's back end is {backend!r}.")
    group._set_default_timeout(timeout)
    return group


def make_groups_by(make: Callable[[Any, bool], Any], applies: Callable[[], bool], patches: Patches) -> None:
    """Have ``make(ranks, is_sorted)`` stand in for ``new_group`` and its kin, whenever it ``applies``."""

    def new_group(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        given = inspect.signature(original).bind(*args, **kwargs).arguments
        return make(given.get("ranks"), given.get("sort_ranks", True)) if applies() else original(*args, **kwargs)

    patches.wrap(distributed_c10d, "_new_group_with_tag", new_group)


def refuse_pickles(applies: Callable[[Any], bool], patches: Patches) -> None:
    """Stop a collective on objects that was reached under another name, in each group that this ``applies`` to."""

    def unpickle(original: Callable[..., Any], tensor: Any, size: Any, group: Any, *args: Any, **kwargs: Any) -> Any:
        if applies(group):
            raise DracoError(
                "A collective on objects was imported under another name, so it would unpickle what another rank sent."
                " Call it as `torch.distributed.all_gather_object` or the like."
            )
        return original(tensor, size, group, *args, **kwargs)

    patches.wrap(distributed_c10d, "_tensor_to_object", unpickle)
