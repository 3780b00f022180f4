"""What the spawn and fork launchers carry back to the launching process."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from lightning_draco.compat.internals import callbacks_of
from lightning_draco.compat.namespaces import lookup

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

_KEY = "draco"


class CarriesResults:
    """Marks a strategy or callback whose results are copied from local rank 0 to the launching process."""

    def _export_results(self) -> Any:
        raise NotImplementedError

    def _import_results(self, results: Any) -> None:
        raise NotImplementedError


def extend(launcher: Any) -> None:
    """Extend a multiprocessing launcher. It is pickled for spawn, hence partials of module-level functions."""
    if hasattr(launcher, "get_extra_results"):
        launcher.launch = partial(_launch, launcher)
        launcher.get_extra_results = partial(_collect, launcher)
        launcher.update_main_process_results = partial(_deliver, launcher)


def _carriers(trainer: "Trainer") -> list[CarriesResults]:
    return [part for part in (trainer.strategy, *callbacks_of(trainer)) if isinstance(part, CarriesResults)]


def _launch(
    launcher: Any, function: Callable[..., Any], *args: Any, trainer: "Trainer | None" = None, **kwargs: Any
) -> Any:
    launcher._strategy._launch_failed = False
    if launcher._start_method == "forkserver" and launcher._strategy.root_device.type == "cpu":
        function = partial(_unshare_weights, trainer, function)
    try:
        return type(launcher).launch(launcher, partial(_run, trainer, function), *args, trainer=trainer, **kwargs)
    except BaseException:
        launcher._strategy._launch_failed = True
        raise


def _unshare_weights(trainer: "Trainer | None", function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Pickling has put the weights in shared memory, where every rank would apply its update to the same ones.

    Lightning undoes that for "spawn" only.
    """
    args, kwargs = lookup(trainer, "strategies.launchers.multiprocessing:_disable_module_memory_sharing")(
        (args, kwargs)
    )
    return function(*args, **kwargs)


def _run(trainer: "Trainer | None", function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    try:
        return function(*args, **kwargs)
    except SystemExit as stop:
        if trainer is None or not trainer.received_sigterm:
            raise
        # Lightning calls these hooks in the launching process only, which has no training state to save.
        lookup(trainer, "trainer.call:_interrupt")(trainer, stop)
        # A worker that just exits leaves the launching process waiting for its results for ever.
        return None
    except BaseException as error:
        if trainer is not None:
            trainer.strategy.on_exception(error)
        raise


def _collect(launcher: Any, trainer: "Trainer") -> dict[str, Any]:
    results = [carrier._export_results() for carrier in _carriers(trainer)]
    return type(launcher).get_extra_results(launcher, trainer) | {_KEY: (trainer.received_sigterm, results)}


def _deliver(launcher: Any, trainer: "Trainer", extra: dict[str, Any]) -> None:
    type(launcher).update_main_process_results(launcher, trainer, extra)
    terminated, results = extra[_KEY]
    for carrier, result in zip(_carriers(trainer), results, strict=False):
        carrier._import_results(result)
    if terminated:
        raise lookup(trainer, "utilities.exceptions:SIGTERMException")


def note_going_on(launcher: Any) -> None:
    """From now on the job survives a lost rank, so the launcher must let the others live."""
