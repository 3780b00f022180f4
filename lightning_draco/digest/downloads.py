"""Brings the bytes of many tensors to the host in few copies, since each copy waits for the device."""

import torch
from torch import Tensor

from lightning_draco.digest.memory import flat_bytes, slabs, view_of

_BATCH_BYTES = 1 << 27


class Download:
    """Collects tensors of one device, each with the host memory that is to hold its bytes after ``finish``."""

    def __init__(self, limit: int = _BATCH_BYTES) -> None:
        self._limit = self._room = limit
        self._sources: list[Tensor] = []
        self._targets: list[memoryview] = []

    def add(self, tensor: Tensor, target: memoryview) -> None:
        """Have ``tensor`` copied to ``target``, which is of its length."""
        for slab in slabs(tensor, self._limit):
            if slab.nbytes > self._room:
                self.finish()
            self._sources.append(flat_bytes(slab))
            self._targets.append(target[: slab.nbytes])
            self._room -= slab.nbytes
            target = target[slab.nbytes :]

    def finish(self) -> None:
        """Copy all that has been added."""
        if self._sources:
            joined = view_of(torch.cat(self._sources) if len(self._sources) > 1 else self._sources[0])
            for target in self._targets:
                target[:], joined = joined[: len(target)], joined[len(target) :]
        self._sources, self._targets, self._room = [], [], self._limit
