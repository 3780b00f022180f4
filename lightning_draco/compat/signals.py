"""Signals that all ranks act on together.

Lightning's handlers start collectives from wherever the signal interrupted the rank, which puts ranks out of step.
Ours only raise a flag, which travels with the next envelope.
"""

from collections.abc import Callable
from typing import Any

from lightning_draco.compat.namespaces import lookup
from lightning_draco.compat.patches import Patches


class Signals:
    """Replaces the handlers of SIGTERM and of SLURM's requeue signal, before Lightning registers them."""

    def __init__(
        self, trainer: Any, patches: Patches, *, on_terminate: Callable[[], None], on_requeue: Callable[[], None]
    ) -> None:
        self._trainer = trainer
        self._connector = trainer._signal_connector
        self._requeue = self._connector._slurm_sigusr_handler_fn
        patches.set(trainer.fit_loop.epoch_loop, "_broadcast_sigterm_tensor", lambda: None)
        if trainer.state.fn == "fit":
            patches.set(self._connector, "_sigterm_notifier_fn", lambda *_: on_terminate())
            patches.set(self._connector, "_slurm_sigusr_handler_fn", lambda *_: on_requeue())
        else:
            # Evaluation has no exchange in each batch that could carry the flag, and nothing to lose.
            patches.set(self._connector, "_sigterm_notifier_fn", self._stop_evaluating)

    def terminate(self) -> None:
        """Stop now, or, after an epoch's last batch, once its checkpoint is written."""
        self._connector.received_sigterm = True
        if not self._trainer.fit_loop.epoch_loop._is_training_done:
            raise lookup(self._trainer, "utilities.exceptions:SIGTERMException")

    def requeue(self) -> None:
        """Save a checkpoint and ask SLURM to requeue the job, as Lightning's handler does."""
        self._requeue(self._trainer.strategy.cluster_environment.requeue_signal, None)

    def _stop_evaluating(self, signal: int, _: Any) -> None:
        launcher = self._trainer.strategy.launcher
        # A forked rank's launcher lists an earlier run's processes, which aren't this rank's to signal.
        if launcher is not None and not launcher.is_interactive_compatible and not self._connector.received_sigterm:
            launcher.kill(signal)
        self._connector.received_sigterm = True
