"""Private parts of torch that we read or call."""

from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import cast

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd import Variable


def version_of(tensor: Tensor) -> int:
    """How often a tensor was changed in place."""
    return 0 if tensor.is_inference() else tensor._version


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    """Copy many tensors, on a GPU in a few launches."""
    if targets:
        torch._foreach_copy_(targets, sources)


def count_collectives() -> int:
    """How many operations have run on the default process group."""
    return _world()._get_sequence_number_for_group()  # type: ignore[attr-defined]


def after_backward(callback: Callable[[], None]) -> None:
    """From inside a backward pass, have ``callback`` run when that pass ends."""
    Variable._execution_engine.queue_callback(callback)


def is_in_backward() -> bool:
    """Whether this thread is running a backward pass."""
    return torch._C._current_graph_task_id() != -1


def new_group(ranks: Iterable[int], backend: str, timeout: timedelta) -> dist.ProcessGroup:
    """Make a process group that shares nothing with the default one.

    Lightning binds the default group to a GPU. torch would then split every new group off it, a gloo one too, in an
    NCCL collective of all ranks.
    """
    world = _world()
    device, world.bound_device_id = world.bound_device_id, None
    try:
        return cast(dist.ProcessGroup, dist.new_group(sorted(ranks), timeout=timeout, backend=backend))
    finally:
        world.bound_device_id = device


def _world() -> dist.ProcessGroup:
    return cast(dist.ProcessGroup, dist.group.WORLD)
