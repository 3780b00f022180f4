"""Says where a script counts processes, though it was written to count the ranks of a DDP job."""

import warnings

import torch
from torch.utils.data import get_worker_info

from lightning_draco.compat.callers import outside_reader
from lightning_draco.compat.notes import add_note

_FIX = 'Take `strategy="draco_ddp"`, where the script sees a DDP job with one rank for each shard'


class Notices:
    """Each line is named once.

    Args:
        lanes: How many processes compute each shard. With one, there is nothing to say.

    Attributes:
        speaks: Whether this process is the one that prints warnings.
        is_in_step: Whether ``training_step`` is running.
    """

    def __init__(self, lanes: int) -> None:
        self.speaks = True
        self.is_in_step = False
        self._lanes = lanes
        self._named: set[str] = set()
        self._rank_read_at: str | None = None

    def note_size(self, what: str) -> None:
        """The number of processes is being read, under the name ``what``."""
        if self._is_due() and self.speaks and (place := outside_reader()):
            self.warn(
                place,
                f"{place} reads {what}, which counts processes. But {self._lanes} of them compute each shard, so a"
                f" learning rate, batch size or data split that follows from it differs from DDP's. {_FIX}, or read"
                " `trainer.strategy.num_shards`.",
            )

    def note_devices(self) -> None:
        """The number of this node's processes is being read, which is the same in both views."""
        if self._is_due() and self.speaks and (place := outside_reader()):
            self.warn(
                place,
                f"{place} reads `trainer.num_devices`, which counts processes. But {self._lanes} of them compute each"
                " shard. If a learning rate or batch size follows from it, read `trainer.strategy.num_shards`, or"
                ' `trainer.world_size` under `strategy="draco_ddp"`.',
            )

    def note_own_group(self) -> None:
        """The process group is older than the first run, so nobody has seen who read its size."""
        if self._is_due():
            self.warn(
                "the process group",
                f"The script made its process group before the Trainer did, and until now that has counted processes,"
                f" of which {self._lanes} compute each shard. If a learning rate, batch size or data split follows from"
                ' its size, read that in `setup()` or later, under `strategy="draco_ddp"`.',
            )

    def note_rank(self) -> None:
        """The process's rank is being read. That is mostly harmless, so it is only kept for an error."""
        if self._is_due() and self.is_in_step:
            self._rank_read_at = self._rank_read_at or outside_reader()

    def explain(self, error: BaseException) -> None:
        """Add a hint to an error, if the training step has read the process's rank."""
        if self._rank_read_at is not None and isinstance(error, Exception):
            note = (
                f"DRACO: {self._rank_read_at} reads the rank, which counts processes, while `all_gather` has one row"
                f" for each shard. If that is the cause: {_FIX}."
            )
            self._rank_read_at = None
            add_note(error, note)

    def warn(self, place: str, text: str) -> None:
        """Warn, unless ``place`` has been named. Of a loader's workers, the first speaks."""
        if self.speaks and place not in self._named and getattr(get_worker_info(), "id", 0) == 0:
            self._named.add(place)
            warnings.warn(text, stacklevel=2)

    def _is_due(self) -> bool:
        """torch.compile can't trace a look at the stack."""
        return self._lanes > 1 and not torch.compiler.is_compiling()
