"""Rank 0's work, which its first present replica does."""

import json
import logging
from typing import TYPE_CHECKING, Any

from lightning_draco.compat import loggers
from lightning_draco.protocol.attendance import Attendance
from lightning_draco.protocol.roster import Roster
from lightning_draco.state.checkpoints import Checkpoints
from lightning_draco.step.guards import obstacles_to_repeating

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

log = logging.getLogger("lightning_draco")


class Lead:
    """Moves the loggers with the lead, and tells the user what protection is left.

    Attributes:
        identities: Where rank 0's loggers write, in JSON.
    """

    def __init__(
        self, trainer: "Trainer", attendance: Attendance, roster: Roster, checkpoints: Checkpoints, identities: Any
    ) -> None:
        self.identities = identities
        self._trainer = trainer
        self._attendance = attendance
        self._roster = roster
        self._checkpoints = checkpoints
        self._is_lead: bool | None = None if attendance.is_broken else attendance.is_lead
        self._lanes = attendance.lanes_present

    def follow(self) -> None:
        """Act on who is present now."""
        attendance, was_lead = self._attendance, self._is_lead
        self._is_lead = attendance.is_lead
        if self._is_lead and not was_lead:
            loggers.take_over(self._trainer, _read(self.identities))
            self._checkpoints.take_over()
        elif not self._is_lead and was_lead is not False:
            # A rank that is out has been replaced already.
            loggers.step_down(self._trainer, attendance.rank, flush=not attendance.is_out)
        if self._is_lead and not attendance.is_out and attendance.lanes_present != self._lanes:
            self._tell(attendance.lanes_present < self._lanes and not was_lead)
        if not attendance.is_apart:
            self._lanes = attendance.lanes_present

    def flush(self) -> None:
        """Write what the loggers hold back, while no other rank has taken them over."""
        if self._is_lead:
            loggers.step_down(self._trainer, self._attendance.rank, flush=True)
            self._is_lead = False

    def _tell(self, has_taken_over: bool) -> None:
        layout, attendance = self._attendance.layout, self._attendance
        present, quorum = attendance.lanes_present, layout.groups[0].quorum
        domains = layout.count_domains(attendance.present(range(layout.world_size)))
        if present == quorum and domains >= layout.groups[0].full_size and not obstacles_to_repeating(self._trainer):
            left = "A wrong gradient is now computed again on other ranks. One more loss stops the job."
        elif present == quorum:
            left = "A wrong value is still caught, but it now stops the job, and so does one more loss."
        else:
            left = f"The job survives {present - quorum} more lost or faulty lane{'s' * (present - quorum > 1)}."
        absent = f" Absent: {self._roster.name(attendance.absent)}." if attendance.absent else ""
        if has_taken_over:
            absent += (
                f" Rank {attendance.rank} logs and saves in rank 0's place, with `is_global_zero` true; its"
                " `global_rank` stays the same."
            )
        step, lanes = self._trainer.global_step, len(layout.lanes)
        text = f"At step {step}, training goes on with {present} of {lanes} lanes.{absent} {left}"
        log.warning("[rank: %d] DRACO: %s", attendance.rank, text)
        for logger in self._trainer.loggers:
            logger.log_metrics({"draco/lanes_present": float(present)}, step)


def _read(identities: Any) -> Any:
    try:
        return json.loads(identities)
    except (TypeError, ValueError, RecursionError):
        return []
