"""Packs gradients before the backward pass has ended, and tells afterwards whether they were final."""

from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_draco.digest.hashers import Hasher
from lightning_draco.reducers.flat import FlatGradients


class EarlyGradients:
    """Only their values can tell. A write through ``.data``, or by a custom kernel, moves no version counter.

    Attributes:
        positions: Those of the parameters that are packed.
    """

    def __init__(self, flat: FlatGradients, hasher: Hasher) -> None:
        self._flat = flat
        self._hasher = hasher
        self.forget()

    def forget(self) -> None:
        """The pass is over."""
        self.positions: set[int] = set()
        self._batches: list[list[int]] = []
        self._checksums: list[Tensor] = []
        self._unused: set[int] = set()

    def pack(self, positions: Iterable[int]) -> None:
        """Pack those that aren't yet."""
        batch = [position for position in positions if position not in self.positions]
        self._flat.pack_values(batch)
        self._checksums += self._checksums_of(batch)
        self._batches.append(batch)
        self.positions.update(batch)
        self._unused |= self._flat.unused(batch)

    def have_changed(self) -> bool:
        """Whether any has other values now. If there are some, this waits for the device, but not for their sums."""
        if self._flat.unused(self.positions) != self._unused:
            return True
        now = [checksum for batch in self._batches for checksum in self._checksums_of(batch)]
        return bool(now) and not torch.equal(torch.cat(now), torch.cat(self._checksums))

    def _checksums_of(self, batch: list[int]) -> list[Tensor]:
        return [self._hasher.checksum(piece) for piece in self._flat.pieces(batch)]
