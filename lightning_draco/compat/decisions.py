"""Where Lightning and torchmetrics decide from one rank's value, they get a voted one."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torchmetrics.metric
from torch import Tensor

from lightning_draco.compat.namespaces import lookup
from lightning_draco.compat.patches import Patches
from lightning_draco.errors import DracoError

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
    settings = strategy._settings
    unreplicated = settings.defends and settings.code != "repetition"

    def voted(label: str, value: Any, index: int) -> Any:
        result = gather(label, value)[index]
        return result.to(strategy.root_device) if isinstance(result, Tensor) else result

    def steering(label: str, value: Any, index: int) -> Any:
        if unreplicated and strategy.is_global_zero:
            warnings.warn(
                f"With `code={settings.code!r}` no rank repeats another's metrics, so one faulty rank can steer a"
                " plateau scheduler or early stopping through a synced monitor. Use `code='repetition'` to have"
                " metrics voted.",
                stacklevel=1,
            )
        return voted(label, value, index)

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

    def gather_masks(masks: list[Any], process_group: Any = None) -> list[Any]:
        check_whole_world(process_group, "A metric's `process_group`")
        # In the order of the metric's other states: each shard's first image, then each one's second.
        return [mask for row in zip(*gather("metric masks", masks), strict=True) for mask in row]

    def save_on_exception(original: Callable[..., None], *args: Any) -> None:
        # Raising here would hide the first error, and skip Lightning's clean-up.
        try:
            original(*args)
        except DracoError as error:
            warnings.warn(f"No checkpoint was saved on this error, since that takes all ranks. {error}", stacklevel=1)

    for callback in trainer.callbacks:
        if isinstance(callback, lookup(trainer, "callbacks:Checkpoint")):
            patches.wrap(callback, "on_exception", save_on_exception)
        if isinstance(callback, lookup(trainer, "callbacks:ModelCheckpoint")):
            patches.wrap(callback, "_monitor_candidates", partial(monitor_candidates, callback))
            patches.set(callback, "file_exists", partial(file_exists, callback))
        elif isinstance(callback, lookup(trainer, "callbacks:EarlyStopping")):
            patches.wrap(
                callback,
                "_evaluate_stopping_criteria",
                lambda original, current: original(steering("early stopping monitor", current, shard)),
            )
        elif isinstance(callback, lookup(trainer, "callbacks:BasePredictionWriter")) and not leads_shard:
            patches.set(callback, "write_on_batch_end", lambda *_: None)
            patches.set(callback, "write_on_epoch_end", lambda *_: None)
    # All ranks take shard 0's value: with a monitor that isn't synced, their learning rates would part.
    patches.wrap(epoch_loop, "_get_monitor_value", lambda original, key: steering(f"monitor {key}", original(key), 0))
    if trainer._val_check_time_interval is not None:
        patches.wrap(epoch_loop, "_should_check_val_fx", lambda original, *args: strategy.broadcast(original(*args)))
    # The default of every metric, wherever it is kept and whenever it is made.
    patches.set(torchmetrics.metric, "gather_all_tensors", gather_states)
    if (detection := sys.modules.get("torchmetrics.detection.mean_ap")) is not None:
        # It would unpickle every rank's masks.
        patches.set(detection.MeanAveragePrecision, "_gather_tuple_list", staticmethod(gather_masks))


def vote_on_resuming(trainer: Any, choose: Callable[[Any], Any], patches: Patches) -> None:
    """Pass the checkpoint's path, or ``None``, through ``choose`` before Lightning acts on it."""
    patches.wrap(
        trainer._checkpoint_connector,
        "_restore_modules_and_callbacks",
        lambda restore, path=None, *args, **kwargs: restore(choose(path), *args, **kwargs),
    )


def steering_callbacks(trainer: Any) -> list[str]:
    """The state keys of Lightning's callbacks whose state decides about updates after a resume."""
    names = ("EarlyStopping", "BaseFinetuning", "StochasticWeightAveraging", "WeightAveraging")
    kinds = tuple(lookup(trainer, f"callbacks:{name}") for name in names)
    return [callback.state_key for callback in trainer.callbacks if isinstance(callback, kinds)]


def check_whole_world(group: Any, what: str) -> None:
    """Refuse a collective on some ranks only, which no vote covers."""
    if group is not None and group is not torch.distributed.group.WORLD:
        raise ValueError(f"{what} picks out some ranks, but DRACO syncs over shards. Leave it at `None`.")
