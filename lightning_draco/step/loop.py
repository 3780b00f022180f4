"""What happens at the places in Lightning's loops where a strategy has no hook."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from lightning_draco.compat.internals import reload_interval
from lightning_draco.compat.signals import SignalHandlers
from lightning_draco.data.seeding import Seeder
from lightning_draco.data.sharding import Sharding
from lightning_draco.state.auditor import Auditor
from lightning_draco.step.stream import Streams
from lightning_draco.step.training import Training

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


@dataclass(frozen=True)
class Loop:
    """The :class:`~lightning_draco.compat.loops.LoopHooks` of a run."""

    trainer: "Trainer"
    seeder: Seeder
    sharding: Sharding
    streams: Streams
    training: Training
    auditor: Auditor
    handlers: SignalHandlers

    def load_data(self, load: Callable[[], None], *, training: bool) -> None:
        """Seed the user's loader hooks, alike on all ranks and in a resumed run."""
        interval = reload_interval(self.trainer)
        self.seeder.reseed("loaders", training, self.trainer.current_epoch // interval if interval else 0)
        with self.sharding.loading(training=training):
            load()
        self.seeder.reseed("round", *self.sharding.current_round())

    def start_epoch(self, batch: int) -> None:
        """Go on where a resumed epoch left off."""
        self.auditor.start_epoch()
        self.sharding.position(batch)
        self.training.start_epoch()

    def restart_passes(self) -> None:
        """Number the passes through the training loaders anew."""
        self.sharding.restart_passes()

    def end_epoch(self) -> None:
        """Seed the hooks that end an epoch, whatever the last batch or a rank-0 callback drew."""
        self.seeder.reseed("epoch end", self.trainer.current_epoch)

    def set_fetching(self, is_fetching: bool) -> None:
        """Tell the loaders that it is Lightning that iterates."""
        self.sharding.set_fetching(is_fetching)
        if not is_fetching:
            self.streams.end_fetch()

    def start_batch(self) -> None:
        """Seed the transfer hooks."""
        self.streams.start_batch()

    def end_batch(self) -> None:
        """Heal whoever needs it before validation or the next step."""
        self.auditor.end_batch()

    def stop_if_signalled(self) -> None:
        """Act on a signal that all ranks have heard of."""
        self.handlers.act()
