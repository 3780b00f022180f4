"""Which metric a synced value belongs to, and what that metric is for. Lightning and torchmetrics pass on neither."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torchmetrics.metric
from torch import Tensor
from torchmetrics import Metric

from lightning_draco.compat.callers import code_of_call, is_in_training_step, place_of_call, way_to_call
from lightning_draco.compat.internals import callbacks_of
from lightning_draco.compat.namespaces import lookup
from lightning_draco.compat.patches import Patches
from lightning_draco.digest.payload import to_device
from lightning_draco.protocol.keys import detailed
from lightning_draco.protocol.own_values import Subject, Use
from lightning_draco.protocol.readings import names_a_reading
from lightning_draco.protocol.synced import Synced

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

# Gives the shards of a process group, or `None` for all.
Members = Callable[[Any], Sequence[int] | None]


class Naming:
    """Knows the metric that is being synced, if any."""

    def __init__(self) -> None:
        self._metric: tuple[str, Subject] | None = None

    @contextmanager
    def syncing(self, name: str, subject: Subject) -> Iterator[None]:
        """Inside the context, the values are the parts of one metric. Shards must agree on its ``name``."""
        before, self._metric = self._metric, (name, subject)
        try:
            yield
        finally:
            self._metric = before

    def next(self, call: str, detail: str = "") -> tuple[str, Subject]:
        """The purpose and the subject of a value that ``call`` syncs. Shards must agree on ``detail`` too."""
        if self._metric is None:
            return detailed(call, detail), subject_of_call(f"the value of `{call}`", Use.ANY)
        name, subject = self._metric
        self._metric = name, subject._replace(part=subject.part + 1)
        return detailed(name, detail), subject

    def current(self, otherwise: str) -> tuple[str, Subject]:
        """The metric's name and subject, or those of one that the script computes itself."""
        return self._metric or (otherwise, subject_of_call(f"the metric `{otherwise}`", Use.ANY))


def subject_of_call(what: str, use: Use) -> Subject:
    """The subject of a value that the script syncs itself, which only the place of its call tells from others."""
    return Subject(
        f"{what} at {place_of_call()}", use, way_to_call(), code=code_of_call(), is_in_step=is_in_training_step()
    )


def use_of(trainer: "Trainer", meta: Any) -> Use:
    """What a logged name is for."""
    watchers = watchers_of(trainer, meta)
    if any(not isinstance(each, lookup(trainer, "callbacks:Checkpoint")) for each in watchers):
        return Use.STEERING
    return Use.READING if names_a_reading(meta.name) and not watchers else Use.REPORT


def watchers_of(trainer: "Trainer", meta: Any) -> list[object]:
    """The callbacks and the schedulers' configurations that monitor a logged name."""
    names = (meta.name, meta.forked_name(on_step=True), meta.forked_name(on_step=False))
    return [
        each
        for each in (*callbacks_of(trainer), *trainer.lr_scheduler_configs)
        if isinstance(monitor := getattr(each, "monitor", None), str)
        and monitor.partition("/dataloader_idx_")[0] in names
    ]


def name_logged_values(trainer: "Trainer", naming: Naming, patches: Patches) -> None:
    """Have ``naming`` know which call of ``self.log`` a value comes from."""
    results = lookup(trainer, "trainer.connectors.logger_connector.result:_ResultCollection")
    get_cache = results._get_cache

    def named(total: Any, action: Callable[..., Any], *args: Any) -> Any:
        meta = total.meta
        if total.is_tensor and not meta.sync.should:
            return action(*args)
        with naming.syncing(f"self.log({meta.name})", Subject(f"the metric `{meta.name}`", use_of(trainer, meta))):
            return action(*args)

    patches.wrap(results, "update_metrics", lambda update, own, key, *args: named(own[key], update, own, key, *args))
    patches.set(results, "_get_cache", staticmethod(lambda total, on_step: named(total, get_cache, total, on_step)))


def sync_torchmetrics(synced: Synced, naming: Naming, members_of: Members, patches: Patches) -> None:
    """Have every metric count each shard once, wherever it is kept and whenever it is made."""

    def gather(value: Any, group: Any) -> list[Any]:
        return synced.gather(*naming.next("metric state"), value, members_of(group))

    def gather_states(state: Tensor, group: Any = None) -> list[Tensor]:
        return [to_device(part, state.device) for part in gather(state, group)]

    def gather_masks(masks: list[Any], process_group: Any = None) -> list[Any]:
        # In the order of the metric's other states: each shard's first image, then each one's second.
        return [mask for row in zip(*gather(masks, process_group), strict=True) for mask in row]

    def sync(
        original: Callable[..., None], metric: Metric, dist_sync_fn: Any = None, process_group: Any = None
    ) -> None:
        name, subject = naming.current(type(metric).__name__)
        if dist_sync_fn is gather_states:
            # A state that is 0 says nothing, so it is the updates that show whether rank 0 alone has made any.
            updates, members = (
                subject._replace(part=subject.part - 1),
                members_of(process_group or metric.process_group),
            )
            if any(synced.gather(detailed(name, ""), updates, metric.update_count > 0, members)):
                subject = subject if synced.has_agreed_on(updates) else subject._replace(use=Use.READING)
        with naming.syncing(name, subject._replace(may_be_alone=False)):
            original(metric, dist_sync_fn or gather_states, process_group=process_group)

    patches.wrap(Metric, "_sync_dist", sync)
    patches.set(torchmetrics.metric, "gather_all_tensors", gather_states)
    if (detection := sys.modules.get("torchmetrics.detection.mean_ap")) is not None:
        # It would unpickle every rank's masks.
        patches.set(detection.MeanAveragePrecision, "_gather_tuple_list", staticmethod(gather_masks))
