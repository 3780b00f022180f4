"""Where Lightning needs the processes' own numbers, whatever the script sees."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from lightning_draco.compat import process_groups
from lightning_draco.compat.namespaces import NAMESPACES, lookup
from lightning_draco.compat.patches import Patches

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


def before_distributed_runs(action: Callable[[], None], patches: Patches) -> None:
    """Call ``action`` before any Trainer, stock DDP's too, takes up the process group."""

    def setup_distributed(original: Callable[..., None], strategy: object) -> None:
        action()
        original(strategy)

    for namespace in NAMESPACES:
        patches.wrap(namespace.strategies.DDPStrategy, "setup_distributed", setup_distributed)


def wait_for_data_in(trainer: "Trainer", processes: Any, patches: Patches) -> None:
    """Let all of the group ``processes`` wait for ``prepare_data`` as under DDP, which is with no timeout."""

    def enter(original: Callable[..., Any], barrier: object) -> Any:
        undo = process_groups.make_default(processes)
        try:
            return original(barrier)
        finally:
            undo()

    patches.wrap(lookup(trainer, "trainer.connectors.data_connector:_InfiniteBarrier"), "__enter__", enter)


def watch_devices(trainer: "Trainer", note: Callable[[], None], patches: Patches) -> None:
    """Call ``note`` whenever ``trainer.num_devices`` is read."""
    stock = type(trainer).num_devices

    def num_devices(own: "Trainer") -> int:
        note()
        return stock.__get__(own)

    patches.set(type(trainer), "num_devices", property(num_devices))
