"""Where Lightning needs the processes' own numbers, whatever the script sees."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from lightning_draco.compat import process_groups
from lightning_draco.compat.namespaces import NAMESPACES, lookup
from lightning_draco.compat.patches import Patches

if TYPE_CHECKING:
    from pytorch_lightning import Trainer


def before_distributed_runs(action: Callable[[], None], patches: Patches) -> None:
    """Call ``action`` before a Trainer or a Fabric takes up the process group, under stock DDP or FSDP too."""

    def connect(original: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        action()
        original(*args, **kwargs)

    for namespace in NAMESPACES:
        patches.wrap_everywhere(namespace.strategies.ddp, {"_init_dist_connection": connect})


def wait_for_data_in(trainer: "Trainer", processes: Any, patches: Patches) -> None:
    """Let all of the group ``processes`` wait for ``prepare_data`` as under DDP, which is with no timeout."""

    def enter(original: Callable[..., Any], barrier: object) -> Any:
        undo = process_groups.make_default(processes)
        try:
            return original(barrier)
        finally:
            undo()

    patches.wrap(lookup(trainer, "trainer.connectors.data_connector:_InfiniteBarrier"), "__enter__", enter)


def wait_for_data_by(trainer: "Trainer", barrier: Callable[[], None], patches: Patches) -> None:
    """Let the ranks wait for ``prepare_data`` in ``barrier``, where there is no process group of all."""

    def enter(waiter: Any) -> Any:
        waiter.barrier = barrier
        return waiter

    patches.set(lookup(trainer, "trainer.connectors.data_connector:_InfiniteBarrier"), "__enter__", enter)


def watch_devices(trainer: "Trainer", note: Callable[[], None], patches: Patches) -> None:
    """Call ``note`` whenever ``trainer.num_devices`` is read."""
    stock = type(trainer).num_devices

    def num_devices(own: "Trainer") -> int:
        note()
        return stock.__get__(own)

    patches.set(type(trainer), "num_devices", property(num_devices))
