"""What adds up over an epoch: the totals of ``self.log`` and of torchmetrics, and the module's lists of outputs."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_draco.compat.accumulators import logged_totals
from lightning_draco.holdings import items_of
from lightning_draco.state import entries
from lightning_draco.state.entries import Entry, Rule, State, merge, size_of

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

# What is compared after each batch. A larger total waits for an audit, and so do a list's earlier items.
_SMALL_BYTES = 4 << 20
_LAST_ITEMS = 4


def all_totals(trainer: "Trainer", metrics: Mapping[str, Metric]) -> State:
    """Each state of Lightning's totals and of ``metrics``, whole, and the latest outputs."""
    state, device = _outputs(trainer), trainer.strategy.root_device
    for name, metric, rule in _accumulators(trainer, metrics, only_running=False):
        for key, value in metric.metric_state.items():
            state[f"{name}, {key}"] = Entry(value, partial(_put_metric_state, metric, key, device), rule)
    return state


def running_totals(trainer: "Trainer", metrics: Mapping[str, Metric]) -> State:
    """As much of those that are in use and voted as is cheap to compare after each batch."""
    state, device = _outputs(trainer), trainer.strategy.root_device
    for name, metric, rule in _accumulators(trainer, metrics, only_running=True):
        for key, value in metric.metric_state.items() if rule.fault else ():
            if isinstance(value, list):
                state |= _tail_entry(f"{name}, {key}", value, rule, device)
            else:
                state[f"{name}, {key}"] = Entry(value, partial(_put_metric_state, metric, key, device), rule)
    return {name: entry for name, entry in state.items() if size_of(entry.value) <= _SMALL_BYTES}


def _accumulators(
    trainer: "Trainer", metrics: Mapping[str, Metric], *, only_running: bool
) -> Iterator[tuple[str, Metric, Rule]]:
    """Each one's name, and its rule, which follows from whether its result is voted."""
    for key, total, is_voted, is_running in logged_totals(trainer):
        if is_running or not only_running:
            yield f"logged {key}", total, entries.LOGGED if is_voted else entries.INCIDENTAL
    for path, metric in metrics.items():
        if metric.update_count or not only_running:
            # With the count in its name, a metric that only rank 0 updates is compared with no other.
            rule = entries.METRIC if metric.sync_on_compute else entries.INCIDENTAL
            yield f"{path} after {metric.update_count} updates", metric, rule


def _outputs(trainer: "Trainer") -> State:
    """The ends of the lists in which the module collects its steps' tensors for the epoch's end."""
    state: State = {}
    for name, value in list(vars(trainer.lightning_module).items()):
        if type(value) is list and value and _is_output(value[-1]):
            state |= _tail_entry(f"module.{name}", value, entries.OUTPUT, trainer.strategy.root_device)
    return state


def _is_output(item: Any) -> bool:
    parts = items_of(item) if type(item) in (dict, list, tuple) else [item]
    return any(type(part) is Tensor for part in parts[:_LAST_ITEMS])


def _tail_entry(name: str, items: list[Any], rule: Rule, device: torch.device) -> State:
    def put(voted: list[Any]) -> None:
        items[-len(voted) :] = merge(items[-len(voted) :], voted, device)

    return {f"{name} up to item {len(items)}": Entry(items[-_LAST_ITEMS:], put, rule)} if items else {}


def _put_metric_state(metric: Metric, key: str, device: torch.device, voted: Any) -> None:
    setattr(metric, key, merge(getattr(metric, key), voted, device))
