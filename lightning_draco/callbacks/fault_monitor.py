"""Which machine sent wrong values."""

import os
import warnings
from collections import Counter
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any

from typing_extensions import override

from lightning_draco.callbacks.base import runtime_of
from lightning_draco.callbacks.event_file import EventFile
from lightning_draco.callbacks.lane_count import LaneCount
from lightning_draco.compat.launcher import CarriesResults
from lightning_draco.compat.namespaces import Callback, lookup
from lightning_draco.data.seeding import Seeder
from lightning_draco.report.events import COMINGS_AND_GOINGS
from lightning_draco.report.reporter import Event
from lightning_draco.report.text import counted
from lightning_draco.state.formats import check_version

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule, Trainer

STATE_VERSION = 1

_RECENT_STEPS = 128


class FaultMonitor(CarriesResults, Callback):
    """Reports proven faults: counts to the logger, a JSON line each, and a summary.

    The report is rank 0's, or its stand-in's while rank 0 is lost. The counts are kept in checkpoints.

    Args:
        events_path: The file to which rank 0 appends one JSON line for each event. By default it is
            ``draco-faults.jsonl`` in the Trainer's ``default_root_dir``.
        on_fault: Rank 0 calls it with each event, as a dict, say to send an alert. Training waits for it, and an error
            in it is only a warning.

    Attributes:
        counts: For each rank that was ever a suspect, in how many steps. A rank that raised is a suspect, and one that
            was lost in another way isn't.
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
        self._losses: Counter[tuple[int, str, str]] = Counter()
        self._fresh_losses: Counter[tuple[int, str, str]] = Counter()
        self._counted: set[tuple[int, int]] = set()
        self._has_news = True
        self._has_seen_faults = False
        self._is_in_a_rank = False
        self._was_away = False
        self._events = EventFile("")
        self._lanes = LaneCount()

    @override
    def setup(self, trainer: "Trainer", pl_module: "LightningModule", stage: str) -> None:
        runtime = runtime_of(trainer, self)
        self._counted.clear()
        self._fresh_losses.clear()
        self._has_seen_faults = self._was_away = False
        self._is_in_a_rank = True
        self._events = EventFile(self._path(trainer))
        runtime.reporter.listeners.append(partial(self._record, trainer, runtime.seeder))

    @override
    def on_train_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self._lanes = LaneCount(trainer.global_step, runtime_of(trainer, self).presence.attendance.lanes_present)

    @override
    def on_train_batch_end(
        self, trainer: "Trainer", pl_module: "LightningModule", outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._log(trainer)
        if (runtime := runtime_of(trainer, self)).settings.survives_losses:
            self._lanes.log_if_due(trainer, runtime.presence.attendance.lanes_present)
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
        # After SIGTERM, the process that forked or spawned the ranks gets here too.
        if self._is_in_a_rank and (self.counts or self.lane_counts or self._losses):
            self._summarize(trainer)

    @override
    def state_dict(self) -> dict[str, Any]:
        # Ranks hear of faults in different orders, and a rank that comes back needs the same bytes from each.
        state = {
            "version": STATE_VERSION,
            "counts": dict(sorted(self.counts.items())),
            "lane_counts": dict(sorted(self.lane_counts.items())),
            "hosts": dict(sorted(self._hosts.items())),
        }
        if self._losses:
            state["losses"] = [[*loss, count] for loss, count in sorted(self._losses.items())]
            # More word of a fault may come after a return, and must then count on no rank.
            latest = max((step for _, step in self._counted), default=0)
            state["counted"] = [[rank, step] for rank, step in sorted(self._counted) if latest - step < _RECENT_STEPS]
        return state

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
        self._losses = Counter({(rank, host, why): n for rank, host, why, n in state_dict.get("losses", ())})
        self._losses += self._fresh_losses

    @override
    def _export_results(self) -> dict[str, Any]:
        return self.state_dict()

    @override
    def _import_results(self, results: dict[str, Any]) -> None:
        # Unlike a checkpoint, these are of the same run, and already hold what this rank had counted.
        self._counted, self._fresh_losses, self._hosts = set(), Counter(), {}
        self.load_state_dict(results)
        self._counted = {(rank, step) for rank, step in results.get("counted", ())}
        self._has_news, self._was_away = True, self._is_in_a_rank
        self._lanes.note_own_return()

    def _path(self, trainer: "Trainer") -> str:
        return str(self.events_path or os.path.join(trainer.default_root_dir, "draco-faults.jsonl"))

    def _record(self, trainer: "Trainer", seeder: Seeder, event: Event) -> None:
        rank, step, kind = event["rank"], event["step"], event["kind"]
        if kind == "lost":
            for losses in (self._losses, self._fresh_losses):
                losses[rank, event["host"], event["reason"]] += 1
        if kind == "lane":
            self.lane_counts[event["lane"]] = self.lane_counts.get(event["lane"], 0) + 1
        elif kind not in COMINGS_AND_GOINGS or event.get("reason") == "raised":
            self._hosts[rank] = event["host"]
            if (rank, step) not in self._counted:
                self._counted = {pair for pair in self._counted if step - pair[1] < _RECENT_STEPS} | {(rank, step)}
                self.counts[rank] = self.counts.get(rank, 0) + 1
        self._has_news = self._has_seen_faults = True
        if trainer.is_global_zero:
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
            f"\n  rank {rank} ({self._hosts[rank]}): a suspect in {counted(n, 'step')}"
            for rank, n in sorted(self.counts.items())
        ]
        lines += [f"\n  lane {lane}: a wrong sum {n} times" for lane, n in sorted(self.lane_counts.items())]
        lines += [
            f"\n  rank {rank} ({host}): lost {counted(n, 'time')} ({reason})"
            for (rank, host, reason), n in sorted(self._losses.items())
        ]
        if lines and self._was_away:
            lines.append(
                "\nThis rank was out of the job for a while, so it has the counts but not all the evidence. For the"
                f" hosts to drain, run `draco-report {self._path(trainer)}`."
            )
        elif lines and self._has_seen_faults:
            lines += [f"\n{conclusion}" for conclusion in runtime_of(trainer, self).reporter.conclusions()]
        summary = f"DRACO found these faults:{''.join(lines)}" if lines else "DRACO found no faults."
        lookup(trainer, "utilities.rank_zero:rank_zero_info")(summary)
