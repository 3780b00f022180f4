"""Building one worker's message from its gradients, one at a time."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from lightning_draco.coding.blocks import block_width, column_blocks, largest_magnitude, working_dtype
from lightning_draco.coding.checks import check_floats

# The decoder squares and sums float64 messages, so they can't use the whole range of their type.
_LARGEST_MESSAGE = {torch.float32: torch.finfo(torch.float32).max, torch.float64: 1e140}


class CyclicEncoder:
    """A running weighted sum of a worker's gradients. `CyclicCode.encoder` makes one.

    Neighbouring values are paired into complex numbers. The sum is kept in float64, 8 bytes a parameter, and rounded
    once, because the decoder takes anything beyond one rounding for a lie.

    Args:
        weights: The weight of each of the worker's shards.
        gain: A bound, the same on all workers, on how much larger a message's values can be than its gradients'.
    """

    def __init__(self, weights: Mapping[int, complex], gain: float) -> None:
        self._weights = dict(weights)
        self._gain = gain
        self._magnitudes: dict[int, float] = {}
        self._sum: Tensor | None = None
        self._length = 0
        self._dtype = torch.float32

    def add(self, shard: int, gradient: Tensor) -> None:
        """Add a shard's gradient, or one of several terms of it. No reference to `gradient` is kept.

        Args:
            shard: One of the worker's shards.
            gradient: A flat tensor, of the same length, type and device each time.
        """
        if shard not in self._weights:
            raise ValueError(f"This worker computes the shards {list(self._weights)}, not shard {shard!r}.")
        gradient = check_floats("gradient", gradient)
        if gradient.ndim != 1:
            raise ValueError(f"`gradient` must be flat, got the shape {list(gradient.shape)}. Use `.flatten()`.")
        total = self._sum_for(gradient)
        self._magnitudes[shard] = self._magnitudes.get(shard, 0.0) + largest_magnitude(gradient)
        width = block_width(gradient, 1 << 15)
        buffer = total.new_empty(min(width, len(total)))
        for columns in column_blocks(len(total), width):
            block, values = buffer[: columns.stop - columns.start], gradient[columns]
            block[: len(values)] = values
            block[len(values) :] = 0
            total[columns].view(torch.complex128).add_(block.view(torch.complex128), alpha=self._weights[shard])

    def finish(self) -> Tensor:
        """Give the message, and start afresh.

        Returns:
            A vector of even length: float64 for float64 gradients, else float32. It is all NaN if some shard's
            gradient was not finite, or so large that any holder's message could overflow. All of that shard's holders
            then send NaN, which is how the decoder tells an overflow from a lie.
        """
        missing = [shard for shard in self._weights if shard not in self._magnitudes]
        if missing or self._sum is None:
            raise ValueError(f"The message lacks the shards {missing}. Call `add` for each, with zeros if need be.")
        message = self._sum.to(self._dtype)
        if max(self._magnitudes.values()) * self._gain > _LARGEST_MESSAGE[self._dtype]:
            message.fill_(math.nan)
        self._sum, self._magnitudes = None, {}
        return message

    def _sum_for(self, gradient: Tensor) -> Tensor:
        found = (len(gradient), working_dtype(gradient.dtype), gradient.device)
        if self._sum is None:
            self._length, self._dtype, _ = found
            self._sum = gradient.new_zeros(self._length + self._length % 2, dtype=torch.float64)
        elif found != (expected := (self._length, self._dtype, self._sum.device)):
            raise ValueError(
                f"The gradients of one message must agree in length, type and device: got {found} after {expected}."
            )
        return self._sum
