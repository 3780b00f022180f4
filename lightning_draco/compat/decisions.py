"""Where Lightning and torchmetrics decide from one rank's value, they get a voted one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torchmetrics.metric
from torch import Tensor

from lightning_draco.compat.namespaces import lookup
from lightning_draco.compat.patches import Patches

Gather = Callable[[str, Any], list[Any]]


def install(trainer: Any, gather: Gather, patches: Patches, *, shard: int, leads_shard: bool) -> None:
    """Patch the Trainer, its callbacks and torchmetrics.

    Args:
        trainer: The Trainer.
        gather: Gives each shard's voted value.
        patches: Records what to undo.
        shard: This rank's shard.
        leads_shard: Whether this rank is the one of its group that writes predictions.
    """
    strategy, epoch_loop = trainer.strategy, trainer.fit_loop.epoch_loop

    def voted(label: str, value: Any, index: int) -> Any:
        result = gather(label, value)[index]
        return result.to(strategy.root_device) if isinstance(result, Tensor) else result

    def monitor_candidates(callback: Any, original: Callable[..., Any], *args: Any) -> dict[str, Any]:
        candidates = original(*args)
        if callback.monitor is not None:
            value = voted(f"checkpoint monitor {callback.monitor}", candidates.pop(callback.monitor, None), shard)
            if value is not None:
                candidates[callback.monitor] = value
        return candidates

    def file_exists(callback: Any, path: Any, *_: Any) -> bool:
        # Only rank 0 looks, so its replicas would outvote it.
        return strategy.broadcast(bool(callback._fs.exists(path)) if strategy.is_global_zero else None)

    def gather_states(state: Tensor, group: Any = None) -> list[Tensor]:
        check_whole_world(group, "A metric's `process_group`")
        return [part.to(state.device) for part in gather("metric state", state)]

    for callback in trainer.callbacks:
        if isinstance(callback, lookup(trainer, "callbacks:ModelCheckpoint")):
            patches.wrap(callback, "_monitor_candidates", partial(monitor_candidates, callback))
            patches.set(callback, "file_exists", partial(file_exists, callback))
        elif isinstance(callback, lookup(trainer, "callbacks:EarlyStopping")):
            patches.wrap(
                callback,
                "_evaluate_stopping_criteria",
                lambda original, current: original(voted("early stopping monitor", current, shard)),
            )
        elif isinstance(callback, lookup(trainer, "callbacks:BasePredictionWriter")) and not leads_shard:
            patches.set(callback, "write_on_batch_end", lambda *_: None)
            patches.set(callback, "write_on_epoch_end", lambda *_: None)
    # All ranks take shard 0's value: with a monitor that isn't synced, their learning rates would part.
    patches.wrap(epoch_loop, "_get_monitor_value", lambda original, key: voted(f"monitor {key}", original(key), 0))
    if trainer._val_check_time_interval is not None:
        patches.wrap(epoch_loop, "_should_check_val_fx", lambda original, *args: strategy.broadcast(original(*args)))
    # The default of every metric, wherever it is kept and whenever it is made.
    patches.set(torchmetrics.metric, "gather_all_tensors", gather_states)


def check_whole_world(group: Any, what: str) -> None:
    """Refuse a collective on some ranks only, which no vote covers."""
    if group is not None and group is not torch.distributed.group.WORLD:
        raise ValueError(f"{what} picks out some ranks, but DRACO syncs over shards. Leave it at `None`.")
