"""Where Lightning decides from one rank's value, it gets a voted one."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from lightning_draco.compat.internals import callbacks_of
from lightning_draco.compat.namespaces import lookup
from lightning_draco.compat.patches import Patches
from lightning_draco.errors import DracoError
from lightning_draco.protocol.keys import detailed
from lightning_draco.protocol.own_values import Subject, Use
from lightning_draco.protocol.synced import Synced

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


class _Candidates(dict[str, Any]):
    """The metrics of a save that all ranks take part in. A script may also ask for a file's name on one rank alone."""


def install(trainer: "Trainer", synced: Synced, patches: Patches, *, unvoted_code: str | None) -> None:
    """Patch the Trainer and its callbacks.

    Args:
        trainer: The Trainer.
        synced: Gives each shard's voted value.
        patches: Records what to undo.
        unvoted_code: The job's code, if it defends gradients but has no replicas to vote on metrics.
    """
    strategy, epoch_loop, shard = trainer.strategy, trainer.fit_loop.epoch_loop, synced.shard

    def voted(name: str, use: Use, value: Any, index: int) -> Any:
        subject = Subject(f"the monitored metric `{name}`", use)
        result = synced.gather(detailed(f"monitor {name}", ""), subject, value)[index]
        return result.to(strategy.root_device) if isinstance(result, Tensor) else result

    def steering(name: str, value: Any, index: int) -> Any:
        if unvoted_code is not None and strategy.is_global_zero:
            warnings.warn(
                f"With `code={unvoted_code!r}` no rank repeats another's metrics, so one faulty rank can steer a"
                " plateau scheduler or early stopping through a synced monitor. Use `code='repetition'` to have"
                " metrics voted.",
                stacklevel=1,
            )
        return voted(name, Use.STEERING, value, index)

    def monitor_candidates(callback: Any, original: Callable[..., Any], *args: Any) -> dict[str, Any]:
        candidates = _Candidates(original(*args))
        if callback.monitor is not None:
            value = voted(callback.monitor, Use.REPORT, candidates.pop(callback.monitor, None), shard)
            if value is not None:
                candidates[callback.monitor] = value
        return candidates

    def file_name(original: Callable[..., str], metrics: Any, *args: Any, **kwargs: Any) -> str:
        # Rank 0 writes the file, and a metric in its name may be each shard's own.
        name = original(metrics, *args, **kwargs)
        return strategy.broadcast(name) if isinstance(metrics, _Candidates) else name

    def rank_files(callback: Any, original: Callable[..., None], *args: Any) -> None:
        # With a monitor that isn't synced, shards would differ on which file is best, and which rank 0 deletes next.
        original(*args)
        best, worst = strategy.broadcast((callback.best_model_path, callback.kth_best_model_path))
        callback.best_model_path, callback.best_model_score = best, callback.best_k_models[best]
        callback.kth_best_model_path, callback.kth_value = worst, callback.best_k_models.get(worst, callback.kth_value)

    def file_exists(callback: Any, path: Any, *_: Any) -> bool:
        # Only rank 0 looks, so its replicas would outvote it.
        return bool(synced.ask_lead(lambda: bool(callback._fs.exists(path))))

    def stopping_criteria(callback: Any, original: Callable[..., Any], current: Any) -> Any:
        return original(steering(callback.monitor, current, shard))

    for callback in callbacks_of(trainer):
        if isinstance(callback, lookup(trainer, "callbacks:ModelCheckpoint")):
            patches.wrap(callback, "_monitor_candidates", partial(monitor_candidates, callback))
            patches.wrap(callback, "format_checkpoint_name", file_name)
            patches.wrap(callback, "_update_best_and_save", partial(rank_files, callback))
            patches.set(callback, "file_exists", partial(file_exists, callback))
        elif isinstance(callback, lookup(trainer, "callbacks:EarlyStopping")):
            patches.wrap(callback, "_evaluate_stopping_criteria", partial(stopping_criteria, callback))
    # All ranks take shard 0's value: with a monitor that isn't synced, their learning rates would part.
    patches.wrap(epoch_loop, "_get_monitor_value", lambda original, key: steering(key, original(key), 0))
    if vars(trainer)["_val_check_time_interval"] is not None:
        patches.wrap(epoch_loop, "_should_check_val_fx", lambda original, *args: strategy.broadcast(original(*args)))


def write_predictions_once(
    trainer: "Trainer", writing: Callable[[], AbstractContextManager[None]], patches: Patches, *, is_writer: bool
) -> None:
    """Run the prediction writers inside ``writing``, and only on the one rank of each group that ``is_writer``."""

    def write(original: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        if is_writer:
            with writing():
                original(*args, **kwargs)

    for callback in callbacks_of(trainer):
        if isinstance(callback, lookup(trainer, "callbacks:BasePredictionWriter")):
            patches.wrap(callback, "write_on_batch_end", write)
            patches.wrap(callback, "write_on_epoch_end", write)


def stop_before_saving(trainer: "Trainer", stop: Callable[[BaseException], None], patches: Patches) -> None:
    """Keep a checkpoint that is saved on an exception, which takes all ranks, from hiding that exception."""

    def save_on_exception(
        original: Callable[..., None], trainer: "Trainer", module: object, error: BaseException
    ) -> None:
        if isinstance(error, DracoError):
            stop(error)
        try:
            original(trainer, module, error)
        except DracoError as failure:  # raising it would also skip Lightning's clean-up
            warnings.warn(f"No checkpoint was saved on this error, since that takes all ranks. {failure}", stacklevel=1)

    for callback in callbacks_of(trainer):
        if isinstance(callback, lookup(trainer, "callbacks:Checkpoint")):
            patches.wrap(callback, "on_exception", save_on_exception)


def link_as_lead(trainer: "Trainer", do: Callable[[str, Callable[[], None]], None], patches: Patches) -> None:
    """Have ``do(path, action)`` make the link of ``save_last="link"``, unless a subclass has its own way."""
    stock = lookup(trainer, "callbacks:ModelCheckpoint")
    alone = SimpleNamespace(is_global_zero=True, strategy=SimpleNamespace(barrier=lambda: None))

    def link(trainer: "Trainer", target: str, path: str) -> None:
        do(path, partial(stock._link_checkpoint, alone, target, path))
        trainer.strategy.barrier()

    for callback in callbacks_of(trainer):
        if getattr(callback, "_link_checkpoint", None) is stock._link_checkpoint:
            patches.set(callback, "_link_checkpoint", link)


def vote_on_resuming(trainer: "Trainer", choose: Callable[[Any], Any], patches: Patches) -> None:
    """Pass the checkpoint's path, or ``None``, through ``choose`` before Lightning acts on it."""
    patches.wrap(
        trainer._checkpoint_connector,
        "_restore_modules_and_callbacks",
        lambda restore, path=None, *args, **kwargs: restore(choose(path), *args, **kwargs),
    )


def heal_before_saving(
    trainer: "Trainer", healed: Callable[[], AbstractContextManager[None]], patches: Patches
) -> None:
    """Put a checkpoint together inside ``healed``. Its hooks make copies, which no later healing reaches."""

    def save_checkpoint(original: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        with healed():
            original(*args, **kwargs)

    patches.wrap(trainer, "save_checkpoint", save_checkpoint)


def steering_callbacks(trainer: "Trainer") -> list[str]:
    """The state keys of Lightning's callbacks whose state decides about updates after a resume."""
    names = ("EarlyStopping", "BaseFinetuning", "StochasticWeightAveraging", "WeightAveraging")
    kinds = tuple(lookup(trainer, f"callbacks:{name}") for name in names)
    return [callback.state_key for callback in callbacks_of(trainer) if isinstance(callback, kinds)]
