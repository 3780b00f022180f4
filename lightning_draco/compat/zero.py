"""The private parts of torch's ``ZeroRedundancyOptimizer``."""

import sys
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from lightning_draco.compat.patches import Patches


def own_part(optimizer: Optimizer) -> Optimizer | None:
    """The optimizer of this shard's parameters, if ``optimizer`` is a ``ZeroRedundancyOptimizer`` that has one."""
    # Importing it takes a while, and warns.
    home = sys.modules.get("torch.distributed.optim.zero_redundancy_optimizer")
    is_zero = home is not None and isinstance(optimizer, home.ZeroRedundancyOptimizer)
    return getattr(optimizer, "optim", None) if is_zero else None


def drop_copy_of_state(optimizer: Optimizer) -> None:
    """``load_state_dict`` leaves ZeRO with a second copy of its part's state, which it never uses."""
    if own_part(optimizer) is not None:
        optimizer.state.clear()


def partition(optimizer: Any) -> list[list[Tensor]]:
    """The parameters that each shard updates."""
    return [[each for group in groups for each in group["params"]] for groups in optimizer._partition_parameters()]


def route(
    optimizer: Any, share: Callable[[list[list[Tensor]]], None], gather: Callable[[Any], list[Any]], patches: Patches
) -> None:
    """Have ``share(partition)`` hand the new weights round, and ``gather`` the states, which torch would pickle."""

    def consolidate(to: int = 0) -> None:
        states = gather(optimizer.optim.state_dict())
        optimizer._all_state_dicts = states if optimizer.rank == to else []

    patches.set(optimizer, "_sync_params", lambda: share(partition(optimizer)))
    patches.set(optimizer, "consolidate_state_dict", consolidate)
