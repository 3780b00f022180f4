"""What `self.log` adds up over an epoch."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from torchmetrics import Metric

from lightning_draco.compat.metrics import use_of, watchers_of
from lightning_draco.protocol.own_values import Use

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


class Logged(NamedTuple):
    """One name's running total.

    Attributes:
        key: The hook and the name, as in ``training_step.loss``.
        total: Its states are the accumulators.
        is_voted: Whether its result is synced or monitored. Anything else may be one process's own, as a time is.
        is_running: Whether anything was logged since it was last reset.
    """

    key: str
    total: Metric
    is_voted: bool
    is_running: bool


def logged_totals(trainer: "Trainer") -> Iterator[Logged]:
    """The totals of the running task's loops. A logged torchmetrics object keeps its own, and isn't among them."""
    epoch_loop = trainer.fit_loop.epoch_loop
    loops = {"fit": (epoch_loop, epoch_loop.val_loop), "validate": [trainer.validate_loop], "test": [trainer.test_loop]}
    for loop in loops.get(getattr(trainer.state.fn, "value", ""), ()):
        for key, total in loop._results.items():
            meta = total.meta
            if total.is_tensor and meta.on_epoch:
                is_synced = meta.sync.should and not meta.sync.rank_zero_only
                is_voted = (is_synced or watchers_of(trainer, meta)) and use_of(trainer, meta) is not Use.READING
                yield Logged(key, total, bool(is_voted), not total.has_reset)
