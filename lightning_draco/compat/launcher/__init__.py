"""Lightning's local launchers, extended to let the survivors of a lost rank live, and to carry our results back."""

from functools import partial
from typing import Any

from lightning_draco.compat.launcher import results, scripts, workers
from lightning_draco.compat.launcher.results import CarriesResults

__all__ = ["CarriesResults", "extend", "note_going_on"]


def extend(launcher: Any) -> None:
    """Extend a launcher. It is pickled for spawn, hence partials of module-level functions."""
    if hasattr(launcher, "get_extra_results"):
        launcher.launch = partial(workers.launch, launcher)
        launcher.get_extra_results = partial(results.collect, launcher)
        launcher.update_main_process_results = partial(results.deliver, launcher)
    elif hasattr(launcher, "_call_children_scripts"):
        launcher.launch = partial(scripts.launch, launcher)


def note_going_on(launcher: Any) -> None:
    """From now on the job survives a lost rank. Until a rank has called this, a dead one ends the others."""
    if hasattr(launcher, "get_extra_results"):
        workers.note_going_on()
    else:
        scripts.note_going_on()
