"""Turns proven faults into events, and tells the user of them."""

import logging
import math
import os
from collections.abc import Callable
from datetime import datetime, timezone
from typing import Any

from lightning_draco.protocol.keys import printable
from lightning_draco.protocol.layout import Layout
from lightning_draco.protocol.messages import Evidence, Fault
from lightning_draco.protocol.roster import Device, Roster
from lightning_draco.report.events import EVENT_VERSION
from lightning_draco.report.patterns import Patterns

log = logging.getLogger("lightning_draco")

Event = dict[str, Any]

_JOB_VARIABLES = ("SLURM_JOB_ID", "LSB_JOBID", "PBS_JOBID", "AWS_BATCH_JOB_ID", "TORCHELASTIC_RUN_ID")
_DEEDS = {
    "gradient": "sent a wrong gradient",
    "protocol": "sent a wrong message",
    "metrics": "had a wrong metric or decision",
    "state": "held wrong state, and was sent the right one",
}


class Reporter:
    """Every rank has one, and all hear of every fault.

    Attributes:
        patterns: Tells this run's faults apart: the script's from the hosts'.
        listeners: Are given each event. With none, the run ends with a summary of one line.
    """

    def __init__(self, roster: Roster, layout: Layout, *, trusts_rank_zero: bool) -> None:
        self.patterns = Patterns()
        self.listeners: list[Callable[[Event], None]] = []
        self._roster = roster
        self._layout = layout
        self._trusts_rank_zero = trusts_rank_zero
        # torchrun's word for a job without an id is "none".
        self._job = next(
            (job for name in _JOB_VARIABLES if (job := os.environ.get(name, "")) not in ("", "none")), None
        )
        self._said: set[object] = set()
        self._count = 0

    def record(self, fault: Fault) -> None:
        """Print a culprit's first fault, and the first that points to the script."""
        event = self._event(fault)
        event["advice"] = self.patterns.add(event)
        self._count += 1
        news = {(fault.rank, fault.kind == "lane"), event["advice"]} - self._said - {None}
        self._said |= news
        level = logging.WARNING if news and self._roster.rank == self._speaker(fault) else logging.DEBUG
        log.log(level, "[rank: %d] DRACO: %s", self._roster.rank, self._describe(fault, event["advice"]))
        for listener in self.listeners:
            listener(event)

    def sum_up(self) -> None:
        """At the end of a run."""
        count, self._count = self._count, 0
        if count and self._roster.rank == 0 and not self.listeners:
            log.warning(
                "DRACO saw %d fault event%s. %s Add a `FaultMonitor` to keep the evidence.",
                count,
                "s" * (count != 1),
                " ".join(self.conclusions()),
            )

    def conclusions(self) -> list[str]:
        """What to do about this run's faults."""
        hosts = self.patterns.hosts_to_drain()
        return [f"Hosts to drain: {', '.join(hosts)}." if hosts else "No host to drain.", *self.patterns.advice()]

    def _speaker(self, fault: Fault) -> int:
        """Rank 0, which could keep quiet about its own host, has that left to a replica."""
        voters, domains = self._layout.groups[0].voters, self._layout.domains
        is_own = fault.kind != "lane" and domains[fault.rank] == domains[0]
        return voters[1] if is_own and len(voters) > 1 and not self._trusts_rank_zero else 0

    def _event(self, fault: Fault) -> Event:
        hosts, devices, evidence = self._roster.hosts, self._roster.devices, fault.evidence or Evidence(None)
        is_lane, is_counted = fault.kind == "lane", evidence.differing > 0
        device = Device() if is_lane or not devices else devices[fault.rank]
        event: Event = {
            "version": EVENT_VERSION,  # first, since a reader finds the start of an event in a torn line by it
            "step": fault.step,
            "rank": None if is_lane else fault.rank,
            "host": None if is_lane else hosts[fault.rank],
            "kind": fault.kind,
            "time": datetime.now(timezone.utc).isoformat(timespec="seconds"),
            "group": None if is_lane else list(self._layout.group_of(fault.rank).voters),
            "device": device.number,
            "uuid": device.uuid,
            "job": self._job and printable(self._job),
            "cause": evidence.origin,
            "tensor": evidence.tensor or None,
            "differing": evidence.differing if is_counted else None,
            "size": evidence.size if is_counted else None,
            "max_difference": evidence.largest if is_counted and math.isfinite(evidence.largest) else None,
        }
        if is_lane:
            ranks = list(self._layout.lanes[fault.rank])
            event |= {"lane": fault.rank, "ranks": ranks, "hosts": sorted({hosts[rank] for rank in ranks})}
        return event

    def _describe(self, fault: Fault, advice: str | None) -> str:
        if fault.kind == "lane":
            members = self._roster.name(self._layout.lanes[fault.rank])
            return f"At step {fault.step}, the sum of lane {fault.rank} was wrong. The lane holds {members}."
        sentences = [f"At step {fault.step}, {self._roster.name([fault.rank])} {_DEEDS[fault.kind]}."]
        origin, tensor, differing, size, largest = fault.evidence or Evidence(None)
        if origin is not None:
            is_last = origin == "arithmetic"
            sentences.append("Only the arithmetic differed." if is_last else f"What differed first is the {origin}.")
        if differing:
            gap = f"by up to {largest:.3g}" if math.isfinite(largest) else "with NaN or infinity"
            sentences.append(f"In `{tensor}`, {differing:,} of {size:,} values differed, {gap}.")
        return " ".join([*sentences, advice or ""]).strip()
