"""Places in Lightning's loops where a strategy has no hook."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from lightning_draco.compat.namespaces import lookup
from lightning_draco.compat.patches import Patches

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


class LoopHooks(Protocol):
    """What the loops are made to call."""

    def load_data(self, load: Callable[[], None], *, training: bool) -> None:
        """Run ``load``, in which Lightning may ask for a stage's loaders."""

    def start_epoch(self, batch: int) -> None:
        """The training epoch is about to fetch the batch with this index."""

    def restart_passes(self) -> None:
        """The training loaders are about to be started over."""

    def end_epoch(self) -> None:
        """The hooks that end a training epoch are about to run."""

    def set_fetching(self, is_fetching: bool) -> None:
        """Lightning starts or stops fetching a batch."""

    def start_batch(self) -> None:
        """A batch was fetched, and no hook has seen it yet."""

    def end_batch(self) -> None:
        """A training batch and all its hooks are done."""

    def stop_if_signalled(self) -> None:
        """A training batch and any validation after it are done."""


def install(trainer: "Trainer", hooks: LoopHooks, patches: Patches) -> None:
    """Make the Trainer's loops call ``hooks``."""
    epoch_loop = trainer.fit_loop.epoch_loop

    def on_run_start(original: Callable[..., None], fetcher: Any) -> None:
        progress = epoch_loop.batch_progress
        if epoch_loop.restarted_on_train_batch_end and progress.is_last_batch:
            # Lightning has gone on to the next epoch, but counts anew only if the loader has its old, known length.
            for counter in (progress, epoch_loop.scheduler_progress, epoch_loop.automatic_optimization.optim_progress):
                counter.reset_on_run()
            epoch_loop.val_loop.batch_progress.total.reset()
        original(fetcher)
        before = fetcher.combined_loader._iterator
        hooks.start_epoch(0 if progress.is_last_batch else progress.current.ready)
        if fetcher.combined_loader._iterator is not before:
            fetcher.fetched += progress.current.ready

    def fetch(original: Callable[..., Any], fetcher: Any) -> Any:
        hooks.set_fetching(True)
        try:
            return original(fetcher)
        finally:
            hooks.set_fetching(False)

    def start_fetching(original: Callable[..., Any], fetcher: Any) -> Any:
        if fetcher is trainer.fit_loop._data_fetcher:
            hooks.restart_passes()
        return original(fetcher)

    def end_epoch(original: Callable[..., None]) -> None:
        hooks.end_epoch()
        original()

    def convert_input(original: Callable[..., Any], batch: Any) -> Any:
        hooks.start_batch()
        return original(batch)

    def on_advance_end(original: Callable[..., None], fetcher: Any) -> None:
        hooks.end_batch()
        original(fetcher)
        hooks.stop_if_signalled()

    patches.wrap(trainer.fit_loop, "setup_data", lambda load: hooks.load_data(load, training=True))
    for loop in (epoch_loop.val_loop, trainer.validate_loop, trainer.test_loop, trainer.predict_loop):
        patches.wrap(loop, "setup_data", lambda load: hooks.load_data(load, training=False))
    patches.wrap(epoch_loop, "on_run_start", on_run_start)
    patches.wrap(lookup(trainer, "loops.fetchers:_DataFetcher"), "__next__", fetch)
    patches.wrap(lookup(trainer, "loops.fetchers:_DataFetcher"), "__iter__", start_fetching)
    patches.wrap(trainer.fit_loop, "on_advance_end", end_epoch)
    patches.wrap(trainer.precision_plugin, "convert_input", convert_input)
    patches.wrap(epoch_loop, "on_advance_end", on_advance_end)
