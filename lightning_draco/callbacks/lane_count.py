"""The logged count of lanes present, between its changes."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


class LaneCount:
    """Logs ``draco/lanes_present`` at the first step, and then as often as Lightning logs.

    The strategy logs each change as it happens. Those alone would draw a slope from a loss to the return.
    """

    def __init__(self, step: int = 0, present: int | None = None) -> None:
        self._first = self._step = step
        self._present = present

    def note_own_return(self) -> None:
        """The count has changed, though it may be the one that this rank saw last."""
        self._present = None

    def log_if_due(self, trainer: "Trainer", present: int) -> None:
        """After a training batch. A step in which the count changed has its value already."""
        before, step = self._step, trainer.global_step
        if step == before:
            return
        has_changed, self._step, self._present = present != self._present, step, present
        interval = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if interval and not has_changed and (before == self._first or step // interval != before // interval):
            for logger in trainer.loggers:
                logger.log_metrics({"draco/lanes_present": float(present)}, step - 1)
