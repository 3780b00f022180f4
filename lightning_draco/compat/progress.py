"""Where Lightning's fit loop stands, so that a rank that comes back can be put in the same place.

A checkpoint won't do: it is taken inside a hook, and a resume drops the epoch's totals and repeats or skips hooks.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import torch

from lightning_draco.compat.internals import callbacks_of
from lightning_draco.compat.namespaces import lookup
from lightning_draco.compat.patches import Patches

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

_OF_A_CHECKPOINT_CALLBACK = (
    "best_model_path", "best_model_score", "best_k_models", "kth_best_model_path", "kth_value", "last_model_path",
    "current_score", "_last_global_step_saved", "_last_checkpoint_saved", "_defer_save_until_validation",
)  # fmt: skip


class FitHooks(Protocol):
    """What the Trainer's own fit loop is made to call. A tuner's trial runs call only `start_trial`."""

    def fit(self, run: Callable[[], None], run_on: Callable[[], None]) -> None:
        """Call ``run``. After a return, call ``run_on``, which takes the loop up where `Position` has put it."""

    def start_trial(self) -> None:
        """A tuner is about to run the loop."""

    def start_epoch(self, start: Callable[[], None]) -> None:
        """Call ``start``, which loads an epoch's data and runs its first hooks."""

    def between_batches(self) -> None:
        """A training batch is about to be fetched."""

    def end_epochs(self) -> None:
        """The hooks that end training are about to run."""


def install(trainer: "Trainer", hooks: FitHooks, patches: Patches) -> None:
    """Make the fit loop call ``hooks``."""
    fit_loop, epoch_loop = trainer.fit_loop, trainer.fit_loop.epoch_loop
    is_own, is_running, skipped = False, False, set[str]()

    def run_stage(original: Callable[[], Any]) -> Any:
        nonlocal is_own
        is_own = True
        try:
            return original()
        finally:
            is_own = False

    def run(original: Callable[[], None]) -> None:
        nonlocal is_own, is_running

        def run_on() -> None:
            skipped.update(("fit reset", "fit start", "epoch start", "epoch reset", "fetch start"))
            original()

        # A tuner may also run the loop from one of its hooks.
        before = is_own, is_running
        is_own, is_running = is_own and not is_running, True
        try:
            if is_own:
                hooks.fit(original, run_on)
            else:
                hooks.start_trial()
                original()
        finally:
            is_own, is_running = before

    def end(original: Callable[[], None]) -> None:
        if is_own:
            hooks.end_epochs()
        original()

    def unless_skipped(name: str) -> Callable[..., None]:
        return lambda original, *args: skipped.remove(name) if name in skipped else original(*args)

    def advance(original: Callable[[Any], None], fetcher: Any) -> None:
        if is_own:
            hooks.between_batches()
        original(fetcher)

    patches.wrap(trainer, "_run_stage", run_stage)
    patches.wrap(fit_loop, "run", run)
    patches.wrap(fit_loop, "on_run_end", end)
    patches.wrap(fit_loop, "reset", unless_skipped("fit reset"))
    patches.wrap(fit_loop, "on_run_start", unless_skipped("fit start"))
    patches.wrap(fit_loop, "on_advance_start", lambda start: hooks.start_epoch(start) if is_own else start())
    patches.wrap(fit_loop, "on_advance_start", unless_skipped("epoch start"))
    patches.wrap(epoch_loop, "reset", unless_skipped("epoch reset"))
    patches.wrap(epoch_loop, "on_run_start", unless_skipped("fetch start"))
    patches.wrap(epoch_loop, "advance", advance)


def skip_sanity_check(trainer: "Trainer", patches: Patches) -> None:
    """For a process that joins a running job."""
    patches.set(trainer, "_run_sanity_check", lambda: None)


def running_hook(trainer: "Trainer") -> str | None:
    """The name of the hook that is running, which is empty outside of one, or ``None`` in the sanity check."""
    return None if trainer.sanity_checking else trainer.lightning_module._current_fx_name or ""


def next_batch(trainer: "Trainer") -> int:
    """The index of the batch that is about to be fetched."""
    return trainer.fit_loop.epoch_loop.batch_progress.current.ready


class Position(NamedTuple):
    """The loops' counts between two batches.

    Attributes:
        loaded: The epochs in which the training and the validation loaders were last asked for, if they were.
        is_resumed: Whether this is a resumed run's first epoch, at whose end Lightning steps no plateau scheduler.
    """

    epoch: int
    loops: dict[str, Any]
    loaded: tuple[int | None, int | None]
    first_loop_iter: bool | None
    should_stop: bool
    accumulation: int
    is_resumed: bool
    limits: tuple[Any, ...]

    @classmethod
    def of(cls, trainer: "Trainer") -> "Position":
        """Read it."""
        fit_loop, val_loop = trainer.fit_loop, trainer.fit_loop.epoch_loop.val_loop
        with _without_loaders(trainer):
            loops = fit_loop.state_dict()
        epochs = (fit_loop._last_train_dl_reload_epoch, val_loop._last_val_dl_reload_epoch)
        train, val = (
            None if loaders is None else int(max(epoch, -1))
            for loaders, epoch in zip((fit_loop._combined_loader, val_loop._combined_loader), epochs, strict=True)
        )
        first = trainer._logger_connector._first_loop_iter
        flags = (first, trainer.should_stop, trainer.accumulate_grad_batches, fit_loop.restarting)
        limits = (trainer.min_epochs, trainer.max_epochs, trainer.min_steps, trainer.max_steps)
        return cls(trainer.current_epoch, loops, (train, val), *flags, limits)

    def start_epoch(self, trainer: "Trainer", epoch: int) -> None:
        """Run the hooks that start one of the epochs up to this one. Loaders are asked for only if they still count."""
        fit_loop = trainer.fit_loop
        _set_epoch(trainer, epoch)
        trainer.training = True
        trainer._logger_connector._first_loop_iter = None
        is_loaded = epoch != self.loaded[0] or fit_loop._last_train_dl_reload_epoch == epoch
        fit_loop._last_train_dl_reload_epoch = epoch if is_loaded else float("-inf")
        type(fit_loop).on_advance_start(fit_loop)

    def load_validation(self, trainer: "Trainer") -> None:
        """Have the validation loaders if the others do, since asking for them takes all ranks."""
        val_loop, epoch = trainer.fit_loop.epoch_loop.val_loop, self.loaded[1]
        if epoch is None or epoch != val_loop._last_val_dl_reload_epoch:
            val_loop._combined_loader = None
        if epoch is not None:
            _set_epoch(trainer, max(epoch, 0))
            trainer.validating = True
            val_loop.setup_data()
            val_loop._last_val_dl_reload_epoch = epoch if epoch >= 0 else float("-inf")
        trainer.training = True

    def restore(self, trainer: "Trainer") -> None:
        """Set the counts, and clear what a step or a validation that was cut short has left."""
        fit_loop, module = trainer.fit_loop, trainer.lightning_module
        fit_loop.load_state_dict(self.loops)
        epoch_loop = fit_loop.epoch_loop
        optimizations = (epoch_loop.automatic_optimization, epoch_loop.manual_optimization)
        for loop in (fit_loop, epoch_loop, epoch_loop.val_loop, *optimizations):
            loop.on_iteration_done()
        fit_loop._last_train_dl_reload_epoch, fit_loop._restarting = self.loaded[0] or 0, self.is_resumed
        fit_loop.min_epochs, fit_loop.max_epochs, epoch_loop.min_steps, epoch_loop.max_steps = self.limits
        torch.set_grad_enabled(True)
        trainer._logger_connector._first_loop_iter = self.first_loop_iter
        trainer.should_stop, trainer.accumulate_grad_batches = self.should_stop, self.accumulation
        module._current_fx_name, module._param_requires_grad_state = None, {}
        if (scaler := getattr(trainer.precision_plugin, "scaler", None)) is not None and scaler.is_enabled():
            scaler._per_optimizer_states.clear()


def start_fetching(trainer: "Trainer") -> None:
    """The training loaders have been started at the next batch."""
    epoch_loop, fetcher = trainer.fit_loop.epoch_loop, trainer.fit_loop._data_fetcher
    if fetcher is not None:
        fetcher.fetched += next_batch(trainer)
        fetcher._start_profiler, fetcher._stop_profiler = epoch_loop._on_before_fetch, epoch_loop._on_after_fetch


def saved_files(trainer: "Trainer") -> Iterator[tuple[str, dict[str, Any], Callable[[dict[str, Any]], None]]]:
    """What each ``ModelCheckpoint`` knows of its files: its key, the attributes, and the function that sets them."""
    for callback in callbacks_of(trainer):
        if isinstance(callback, lookup(trainer, "callbacks:ModelCheckpoint")):
            own = vars(callback)
            yield callback.state_key, {name: own[name] for name in _OF_A_CHECKPOINT_CALLBACK}, own.update


def timers(trainer: "Trainer") -> Iterator[tuple[float, Callable[[Any], None]]]:
    """The training time that each ``Timer`` has counted, and the function that sets it."""
    for timer in callbacks_of(trainer):
        if isinstance(timer, lookup(trainer, "callbacks:Timer")):

            def put(seconds: Any, timer: Any = timer) -> None:
                timer._offset += seconds - timer.time_elapsed() if isinstance(seconds, float) else 0

            yield float(timer.time_elapsed()), put


def _set_epoch(trainer: "Trainer", epoch: int) -> None:
    progress = trainer.fit_loop.epoch_progress
    for tracker in (progress.total, progress.current):
        vars(tracker).update(dict.fromkeys(vars(tracker), epoch))


@contextmanager
def _without_loaders(trainer: "Trainer") -> Iterator[None]:
    """Their state may hold something of one process's own."""
    loaders, trainer.fit_loop._combined_loader = trainer.fit_loop._combined_loader, None
    try:
        yield
    finally:
        trainer.fit_loop._combined_loader = loaders
