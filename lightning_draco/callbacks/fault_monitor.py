"""Which machine sent wrong values."""

import os
import warnings
from datetime import datetime, timezone
from functools import partial
from typing import Any

from typing_extensions import override

from lightning_draco.callbacks.base import job_of
from lightning_draco.callbacks.event_file import EventFile
from lightning_draco.compat.launcher import CarriesResults
from lightning_draco.compat.namespaces import Callback, lookup
from lightning_draco.job import Job
from lightning_draco.probes import Fault
from lightning_draco.state.checkpoints import check_version

STATE_VERSION = 1
EVENT_VERSION = 1

_RECENT_STEPS = 128


class FaultMonitor(CarriesResults, Callback):
    """Reports proven faults: a warning at a rank's first, counts to the logger, a JSON line each, and a summary.

    The report is rank 0's. The counts are kept in checkpoints.

    Args:
        events_path: The file to which rank 0 appends one JSON line for each event. By default it is
            ``draco-faults.jsonl`` in the Trainer's ``default_root_dir``.

    Attributes:
        counts: For each rank that was ever a suspect, in how many steps.
        lane_counts: For each lane whose sum was ever wrong, how often. Any one of its ranks may be the cause.
    """

    def __init__(self, events_path: str | os.PathLike[str] | None = None) -> None:
        if not isinstance(events_path, str | os.PathLike | None):
            raise TypeError(f"`events_path` must be a path or `None`, but is {events_path!r}.")
        self.events_path = events_path
        self.counts: dict[int, int] = {}
        self.lane_counts: dict[int, int] = {}
        self._hosts: dict[int, str] = {}
        self._counted: set[tuple[int, int]] = set()
        self._warned: set[tuple[int, bool]] = set()
        self._has_news = True
        self._events = EventFile("")

    @override
    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        job = job_of(trainer, self)
        self._counted.clear()
        self._events = EventFile(str(self.events_path or os.path.join(trainer.default_root_dir, "draco-faults.jsonl")))
        job.forum.probes.listeners.append(partial(self._record, job))

    @override
    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._log(trainer)
        self._events.flush_if_due()

    @override
    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._log(trainer)
        for logger in trainer.loggers:
            logger.save()
        self._summarize(trainer)

    @override
    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._events.flush()

    @override
    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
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

    def _record(self, job: Job, fault: Fault) -> None:
        hosts = job.channel.hosts
        event: dict[str, Any] = {"version": EVENT_VERSION, "step": fault.step, "rank": None, "host": None}
        event |= {"kind": fault.kind, "time": datetime.now(timezone.utc).isoformat(timespec="seconds")}
        if fault.kind == "lane":
            ranks = job.layout.lanes[fault.rank]
            event |= {"lane": fault.rank, "ranks": ranks, "hosts": sorted({hosts[rank] for rank in ranks})}
            self.lane_counts[fault.rank] = self.lane_counts.get(fault.rank, 0) + 1
        else:
            event |= {"rank": fault.rank, "host": hosts[fault.rank]}
            self._hosts[fault.rank] = hosts[fault.rank]
            if (fault.rank, fault.step) not in self._counted:
                self._counted = {pair for pair in self._counted if fault.step - pair[1] < _RECENT_STEPS}
                self._counted.add((fault.rank, fault.step))
                self.counts[fault.rank] = self.counts.get(fault.rank, 0) + 1
        self._has_news = True
        if job.channel.rank != 0:
            return
        if (culprit := (fault.rank, fault.kind == "lane")) not in self._warned:
            self._warned.add(culprit)
            warnings.warn(f"DRACO: {job.ledger.describe(fault)}", stacklevel=2)
        self._events.add(event)

    def _log(self, trainer: Any) -> None:
        if not self._has_news:
            return
        self._has_news = False
        metrics = {f"draco/faults/rank_{rank}": float(count) for rank, count in sorted(self.counts.items())}
        metrics |= {f"draco/faults/lane_{lane}": float(count) for lane, count in sorted(self.lane_counts.items())}
        for logger in trainer.loggers:
            logger.log_metrics({"draco/faults/total": float(sum(self.counts.values()))} | metrics, trainer.global_step)

    def _summarize(self, trainer: Any) -> None:
        lines = [
            f"\n  rank {rank} ({self._hosts[rank]}): a suspect in {n} steps" for rank, n in sorted(self.counts.items())
        ]
        lines += [f"\n  lane {lane}: a wrong sum {n} times" for lane, n in sorted(self.lane_counts.items())]
        summary = f"DRACO found these faults:{''.join(lines)}" if lines else "DRACO found no faults."
        lookup(trainer, "utilities.rank_zero:rank_zero_info")(summary)
