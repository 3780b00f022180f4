"""Signals that all ranks act on together.

Lightning's handlers start collectives from wherever the signal interrupted the rank, which puts ranks out of step.
Ours only note it, and the next exchange tells the other ranks.
"""

from collections.abc import Callable
from signal import SIGTERM
from typing import TYPE_CHECKING, cast

from lightning_draco.compat.namespaces import lookup
from lightning_draco.compat.patches import Patches
from lightning_draco.protocol.signals import Signal, Signals
from lightning_draco.protocol.values import Values

if TYPE_CHECKING:
    from pytorch_lightning import Trainer
    from pytorch_lightning.plugins.environments import SLURMEnvironment


def can_requeue(trainer: "Trainer") -> bool:
    """Whether Lightning would answer SLURM's signal by requeueing the job."""
    environment = trainer._accelerator_connector.cluster_environment
    return (
        isinstance(environment, lookup(trainer, "plugins.environments:SLURMEnvironment")) and environment.auto_requeue
    )


class SignalHandlers:
    """Replaces the handlers of SIGTERM and of SLURM's requeue signal, before Lightning registers them.

    Attributes:
        on_muster: Is called when all ranks have heard that a rank has gone or wants to come back.
    """

    def __init__(self, trainer: "Trainer", signals: Signals, values: Values, patches: Patches) -> None:
        self.on_muster: Callable[[], None] = lambda: None
        self._trainer = trainer
        self._signals = signals
        self._values = values
        self._connector = trainer._signal_connector
        self._requeue = self._connector._slurm_sigusr_handler_fn
        patches.set(trainer.fit_loop.epoch_loop, "_broadcast_sigterm_tensor", lambda: None)
        if trainer.state.fn == "fit":
            patches.set(self._connector, "_sigterm_notifier_fn", lambda *_: signals.receive(Signal.TERMINATE))
            patches.set(self._connector, "_slurm_sigusr_handler_fn", lambda *_: signals.receive(Signal.REQUEUE))
        else:
            # Evaluation has no exchange in each batch that could tell the others, and nothing to lose.
            patches.set(self._connector, "_sigterm_notifier_fn", self._stop_alone)

    def act(self) -> None:
        """After a training batch: act on the signals that all ranks have heard of."""
        common = self._values.common_signals(self._signals.heard)
        if common & Signal.MUSTER:
            self._signals.forget(Signal.MUSTER)
            self.on_muster()
        if common & Signal.REQUEUE:
            self._signals.forget(Signal.REQUEUE)
            # Saves a checkpoint and asks SLURM to requeue the job.
            environment = cast("SLURMEnvironment", self._trainer._accelerator_connector.cluster_environment)
            self._requeue(environment.requeue_signal, None)  # type: ignore[arg-type]
        if common & Signal.TERMINATE:
            self._connector.received_sigterm = True
            # After an epoch's last batch, Lightning stops once that epoch's checkpoint is written.
            if not self._trainer.fit_loop.epoch_loop._is_training_done:
                raise lookup(self._trainer, "utilities.exceptions:SIGTERMException")

    def act_alone(self) -> None:
        """On a rank that is out, and so has nobody to act with."""
        if self._signals.is_received(Signal.TERMINATE):
            self._stop_alone(SIGTERM, None)
            raise lookup(self._trainer, "utilities.exceptions:SIGTERMException")

    def _stop_alone(self, signal: int, _: object) -> None:
        """Pass the signal on to the ranks that this one has started."""
        launcher = self._trainer.strategy.launcher
        # A forked rank's launcher lists an earlier run's processes, which aren't this rank's to signal.
        if launcher is not None and not launcher.is_interactive_compatible and not self._connector.received_sigterm:
            launcher.kill(signal)
        self._connector.received_sigterm = True
