"""Which machine sent wrong values."""

import os
import warnings
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any

from typing_extensions import override

from lightning_draco.callbacks.base import runtime_of
from lightning_draco.callbacks.event_file import EventFile
from lightning_draco.compat.launcher import CarriesResults
from lightning_draco.compat.namespaces import Callback, lookup
from lightning_draco.data.seeding import Seeder
from lightning_draco.report.reporter import Event
from lightning_draco.state.formats import check_version

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule, Trainer

STATE_VERSION = 1

_RECENT_STEPS = 128


class FaultMonitor(CarriesResults, Callback):
    """Reports proven faults: counts to the logger, a JSON line each, and a summary.

    The report is rank 0's. The counts are kept in checkpoints.

    Args:
        events_path: The file to which rank 0 appends one JSON line for each event. By default it is
            ``draco-faults.jsonl`` in the Trainer's ``default_root_dir``.
        on_fault: Rank 0 calls it with each event, as a dict, say to send an alert. Training waits for it, and an error
            in it is only a warning.

    Attributes:
        counts: For each rank that was ever a suspect, in how many steps.
        lane_counts: For each lane whose sum was ever wrong, how often. Any one of its ranks may be the cause.
    """

    def __init__(
        self,
        events_path: str | os.PathLike[str] | None = None,
        on_fault: Callable[[dict[str, Any]], Any] | None = None,
    ) -> None:
        if not isinstance(events_path, str | os.PathLike | None):
            raise TypeError(f"`events_path` must be a path or `None`, but is {events_path!r}.")
        if not (on_fault is None or callable(on_fault)):
            raise TypeError(f"`on_fault` must be a function that takes an event, or `None`, but is {on_fault!r}.")
        self.events_path = events_path
        self._on_fault = on_fault
        self.counts: dict[int, int] = {}
        self.lane_counts: dict[int, int] = {}
        self._hosts: dict[int, str] = {}
        self._counted: set[tuple[int, int]] = set()
        self._has_news = True
        self._has_seen_faults = False
        self._events = EventFile("")

    @override
    def setup(self, trainer: "Trainer", pl_module: "LightningModule", stage: str) -> None:
        runtime = runtime_of(trainer, self)
        self._counted.clear()
        self._has_seen_faults = False
        self._events = EventFile(str(self.events_path or os.path.join(trainer.default_root_dir, "draco-faults.jsonl")))
        runtime.reporter.listeners.append(partial(self._record, trainer.is_global_zero, runtime.seeder))

    @override
    def on_train_batch_end(
        self, trainer: "Trainer", pl_module: "LightningModule", outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._log(trainer)
        self._events.flush_if_due()

    @override
    def on_fit_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self._log(trainer)
        for logger in trainer.loggers:
            logger.save()
        self._summarize(trainer)

    @override
    def teardown(self, trainer: "Trainer", pl_module: "LightningModule", stage: str) -> None:
        self._events.flush()

    @override
    def on_exception(self, trainer: "Trainer", pl_module: "LightningModule", exception: BaseException) -> None:
        self._events.flush()
        if self.counts or self.lane_counts:
            self._summarize(trainer)

    @override
    def state_dict(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "counts": dict(self.counts),
            "lane_counts": dict(self.lane_counts),
            "hosts": dict(self._hosts),
        }

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_version(state_dict, STATE_VERSION, "The `FaultMonitor`'s state in the checkpoint")
        # Faults that were found while the checkpoint was being loaded are this run's, and come on top.
        fresh = [rank for rank, _ in self._counted]
        self.counts = dict(state_dict["counts"])
        for rank in fresh:
            self.counts[rank] = self.counts.get(rank, 0) + 1
        self.lane_counts = dict(state_dict["lane_counts"])
        self._hosts = dict(state_dict["hosts"]) | self._hosts

    @override
    def _export_results(self) -> dict[str, Any]:
        return self.state_dict()

    @override
    def _import_results(self, results: dict[str, Any]) -> None:
        self.load_state_dict(results)

    def _record(self, is_reporting: bool, seeder: Seeder, event: Event) -> None:
        rank, step = event["rank"], event["step"]
        if event["kind"] == "lane":
            self.lane_counts[event["lane"]] = self.lane_counts.get(event["lane"], 0) + 1
        else:
            self._hosts[rank] = event["host"]
            if (rank, step) not in self._counted:
                self._counted = {pair for pair in self._counted if step - pair[1] < _RECENT_STEPS} | {(rank, step)}
                self.counts[rank] = self.counts.get(rank, 0) + 1
        self._has_news = self._has_seen_faults = True
        if is_reporting:
            self._events.add(event)
            self._alert(seeder, event)

    def _alert(self, seeder: Seeder, event: Event) -> None:
        if self._on_fault is None:
            return
        # This may be the middle of a step, whose random numbers must stay those of the replicas.
        state = seeder.get_state()
        try:
            self._on_fault(deepcopy(event))
        except Exception as error:  # an alert that fails is no reason to stop a run that has just survived a fault
            warnings.warn(f"`FaultMonitor`'s `on_fault` raised {type(error).__name__}: {error}", stacklevel=1)
        finally:
            seeder.set_state(state)

    def _log(self, trainer: "Trainer") -> None:
        if not self._has_news:
            return
        self._has_news = False
        metrics = {f"draco/faults/rank_{rank}": float(count) for rank, count in sorted(self.counts.items())}
        metrics |= {f"draco/faults/lane_{lane}": float(count) for lane, count in sorted(self.lane_counts.items())}
        for logger in trainer.loggers:
            logger.log_metrics({"draco/faults/total": float(sum(self.counts.values()))} | metrics, trainer.global_step)

    def _summarize(self, trainer: "Trainer") -> None:
        lines = [
            f"\n  rank {rank} ({self._hosts[rank]}): a suspect in {n} steps" for rank, n in sorted(self.counts.items())
        ]
        lines += [f"\n  lane {lane}: a wrong sum {n} times" for lane, n in sorted(self.lane_counts.items())]
        if lines and self._has_seen_faults:
            lines += [f"\n{conclusion}" for conclusion in runtime_of(trainer, self).reporter.conclusions()]
        summary = f"DRACO found these faults:{''.join(lines)}" if lines else "DRACO found no faults."
        lookup(trainer, "utilities.rank_zero:rank_zero_info")(summary)
