"""What the spawn and fork launchers carry back to the launching process."""

import pickle
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning_draco.compat.dtensors import is_sliced
from lightning_draco.compat.internals import callbacks_of
from lightning_draco.compat.namespaces import lookup

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

_KEY = "draco"


class CarriesResults:
    """Marks a strategy or callback whose results are copied from a local rank to the launching process."""

    def _export_results(self) -> Any:
        raise NotImplementedError

    def _import_results(self, results: Any) -> None:
        raise NotImplementedError


def write(launcher: Any, trainer: "Trainer", returned: Any, path: Path | None) -> None:
    """Leave at ``path`` what Lightning takes from local rank 0 only. Every rank that finishes calls this."""
    # A persistent metric syncs for this.
    weights = trainer.lightning_module.state_dict()
    for name, value in weights.items():
        if is_sliced(value):
            whole = value.full_tensor()
            weights[name] = None if path is None else whole.cpu()
    if path is None:
        return
    weights_path = str(path.with_suffix(".ckpt")) if trainer.state.fn == "fit" else None
    if weights_path is not None:
        trainer.strategy.checkpoint_io.save_checkpoint(weights, weights_path)
    output = lookup(trainer, "strategies.launchers.multiprocessing:_WorkerOutput")(
        getattr(trainer.checkpoint_callback, "best_model_path", None),
        weights_path,
        trainer.state,
        returned,
        launcher.get_extra_results(trainer),
    )
    move = lookup(trainer, "strategies.launchers.multiprocessing:move_data_to_device")
    path.write_bytes(pickle.dumps(move(output, "cpu")))


def read(launcher: Any, trainer: "Trainer", path: Path) -> Any:
    """Put a rank's results into the launching process, and return what its task returned."""
    # A child of this process wrote the file, in a folder that only this user can open.
    output = pickle.loads(path.read_bytes())
    launcher._already_fit |= trainer.state.fn == "fit"
    launcher._recover_results_in_main_process(output, trainer)
    return output.trainer_results


def collect(launcher: Any, trainer: "Trainer") -> dict[str, Any]:
    """Stands for the launcher's ``get_extra_results``."""
    results = [carrier._export_results() for carrier in _carriers(trainer)]
    return type(launcher).get_extra_results(launcher, trainer) | {_KEY: (trainer.received_sigterm, results)}


def deliver(launcher: Any, trainer: "Trainer", extra: dict[str, Any]) -> None:
    """Stands for the launcher's ``update_main_process_results``."""
    type(launcher).update_main_process_results(launcher, trainer, extra)
    terminated, results = extra[_KEY]
    for carrier, result in zip(_carriers(trainer), results, strict=False):
        carrier._import_results(result)
    if terminated:
        raise lookup(trainer, "utilities.exceptions:SIGTERMException")


def _carriers(trainer: "Trainer") -> list[CarriesResults]:
    return [part for part in (trainer.strategy, *callbacks_of(trainer)) if isinstance(part, CarriesResults)]
