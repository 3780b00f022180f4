"""What ``self.log`` and torchmetrics have counted so far, as plain values that another process can take on."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from torchmetrics import Metric

from lightning_draco.compat.namespaces import lookup

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

_OPTIONS = (
    "fx", "name", "prog_bar", "logger", "on_step", "on_epoch", "enable_graph", "add_dataloader_idx", "dataloader_idx",
    "metric_attribute",
)  # fmt: skip
_COUNTED = ("_update_count", "_computed", "_forward_cache")


def logged_calls(trainer: "Trainer") -> Iterator[tuple[str, tuple[Any, ...], Metric]]:
    """Each name that the fit has logged, in the order in which they are synced: its key, its options, its total."""
    for stage, results in _collections(trainer).items():
        for key, total in results.items():
            meta = total.meta
            options = {name: getattr(meta, name) for name in _OPTIONS} | {"reduce_fx": meta.reduce_fx.__name__}
            if meta.sync.group is None:
                flags = (meta.sync.should, meta.sync.rank_zero_only, total.is_tensor, total.has_reset)
                yield f"{stage} {key}", (stage, key, options, *flags), total


def restore_logged_calls(trainer: "Trainer", calls: list[tuple[Any, ...]]) -> None:
    """Have these names, and no others, with empty totals."""
    path = "trainer.connectors.logger_connector.result"
    metadata, sync = lookup(trainer, f"{path}:_Metadata"), lookup(trainer, f"{path}:_Sync")
    collections = _collections(trainer)
    for results in collections.values():
        results.clear()
    for stage, key, options, should, is_rank_zeros, is_tensor, has_reset in calls:
        meta = metadata(**options)
        meta.sync = sync(_should=should, fn=trainer.strategy.reduce, rank_zero_only=is_rank_zeros)
        total = lookup(trainer, f"{path}:_ResultMetric")(meta, is_tensor)
        total.has_reset = has_reset
        with suppress(AttributeError, TypeError):  # the metric isn't the module's, so its next `log` makes the total
            if not is_tensor:
                total.value = attrgetter(meta.metric_attribute)(trainer.lightning_module)
            collections[stage][key] = total.to(trainer.strategy.root_device)


def counted_by(metric: Metric) -> dict[str, Any]:
    """A metric's states, and what decides whether it syncs them when it is next asked for its value."""
    return metric.metric_state | {name: getattr(metric, name) for name in _COUNTED}


def restore_counted(metric: Metric, counted: Mapping[str, Any]) -> None:
    """Undo `counted_by`, also in a metric whose sync was cut short."""
    for name, value in counted.items():
        setattr(metric, name, value)
    metric._is_synced, metric._cache, metric._enable_grad, metric._should_unsync = False, None, False, True
    metric._to_sync = metric.sync_on_compute


def latest_metrics(trainer: "Trainer") -> dict[str, Any]:
    """The live ``callback_metrics``, which schedulers and callbacks monitor."""
    return trainer._logger_connector._callback_metrics


def _collections(trainer: "Trainer") -> dict[str, Any]:
    epoch_loop = trainer.fit_loop.epoch_loop
    return {"train": epoch_loop._results, "validate": epoch_loop.val_loop._results}
