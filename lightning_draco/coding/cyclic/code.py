"""The cyclic code's allocation, and the steps of its decoder."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from lightning_draco.coding.base import Code, Decoded
from lightning_draco.coding.cyclic.combination import combine, combine_checked
from lightning_draco.coding.cyclic.encoder import CyclicEncoder
from lightning_draco.coding.cyclic.locator import Location, locate
from lightning_draco.coding.cyclic.points import holders, shard_weights, spread_points
from lightning_draco.coding.cyclic.projection import project
from lightning_draco.coding.cyclic.sampling import samples
from lightning_draco.errors import DracoError


class _Rounding(NamedTuple):
    """Bounds on the error in an honest message."""

    own: float  # Relative to its own norm.
    shared: float  # Relative to a typical message's norm: the encoder's error, which stays when its terms cancel.
    absolute: float  # For each value, where numbers underflow.


_ROUNDING = {
    torch.float32: _Rounding(own=2.0**-23, shared=2.0**-40, absolute=2.0**-148),
    # These messages carry the rounding of the encoder's every step, and their squares underflow below 1e-154.
    torch.float64: _Rounding(own=2.0**-38, shared=2.0**-38, absolute=1e-150),
}
# A message this many times larger than any that honest workers vouch for is a lie, and would drown the syndromes.
_OUTSIZE = 1e6


class CyclicCode(Code):
    """Worker `i` computes the shards `i` to `i + 2s` (mod `P`), and sends one complex combination of them.

    The total is right to rounding while at most `s` messages are wrong. A liar is named where the messages prove it,
    and otherwise only cancelled. The holders of a shard must compute the same gradient for it, to the last bit or so.

    Args:
        num_workers: The number of workers, `P`, and so of shards.
        max_adversaries: How many of them may send wrong messages, `s`. It takes `P >= 2s + 1`.
    """

    def __init__(self, num_workers: int, max_adversaries: int) -> None:
        super().__init__(num_workers, max_adversaries)
        self._holders = holders(self.num_workers, self.redundancy)
        self._points = spread_points(self.num_workers, self.redundancy)
        self._weights = shard_weights(self._points, self.redundancy)
        # A power of two, so that hosts which round the weights differently still agree on what overflows.
        heaviest = np.bincount(self._holders.ravel(), abs(self._weights).ravel()).max()
        self._gain = 2.0 ** math.ceil(math.log2(1.5 * heaviest) + 1e-6)

    @property
    @override
    def num_shards(self) -> int:
        return self.num_workers

    @override
    def shards(self, worker: int) -> tuple[int, ...]:
        worker = self._check_worker(worker)
        return tuple((worker + offset) % self.num_workers for offset in range(self.redundancy))

    @override
    def message_length(self, d: int) -> int:
        return super().message_length(d) + d % 2

    def encoder(self, worker: int) -> CyclicEncoder:
        """Start a message that takes the gradients one at a time, so that the worker need not keep them."""
        weights = {shard: complex(self._weights[shard, offset]) for offset, shard in enumerate(self.shards(worker))}
        return CyclicEncoder(weights, self._gain)

    @override
    def encode(self, worker: int, gradients: Tensor) -> Tensor:
        encoder = self.encoder(worker)
        for shard, gradient in zip(self.shards(worker), self._check_gradients(worker, gradients), strict=True):
            encoder.add(shard, gradient)
        return encoder.finish()

    @override
    def decode(self, messages: Tensor) -> Decoded:
        messages = self._check_messages(messages)
        length = messages.shape[1]
        if length == 0:
            return Decoded(messages.new_empty(0), ())

        # Most lies show in a sample. If so, one pass can both decode and confirm that no other lie is left.
        guess = None
        for sample in samples(messages):
            better = self._guess(sample, guess)
            if better is None:
                break
            guess = better
            total, doubtful = combine_checked(messages, guess.weights, guess.syndrome_weights)
            if doubtful is not None and (suspects := self._mend(total, messages, doubtful, guess)) is not None:
                return Decoded(total, suspects)

        location, typical = self._locate(messages)
        if location is None:
            return Decoded(messages.new_full((length,), math.nan), ())
        # If the guess was right after all, its total stays: the bits must not depend on the luck of the check. But lies
        # that are cancelled and not erased may be far larger than the total, and so may their rounding. And near the
        # ends of float32's range, partial sums could have overflowed or lost their bits.
        if guess is None or guess.suspects != location.suspects or not (location.settled and 1e-25 < typical < 1e25):
            total = combine(messages, location.weights)
        return Decoded(total, location.suspects)

    def _guess(self, sample: Tensor, earlier: Location | None) -> Location | None:
        """Locate the liars in a sample, if that explains it and adds to the `earlier` guess. Those named have lied."""
        try:
            location, _ = self._locate(sample, known_liars=earlier.suspects if earlier else ())
        except DracoError:
            return None  # The verdict is for the whole messages to give.
        if location is None or not location.settled or (earlier and earlier.suspects == location.suspects):
            return None
        return location

    def _mend(self, total: Tensor, messages: Tensor, doubtful: Tensor, guess: Location) -> tuple[int, ...] | None:
        """Decode the doubtful columns by themselves, into `total`, and give all the suspects.

        Any columns of the messages are messages of the same code. If these show no lie that explains the doubt, or
        more liars than the guess has left room for, the result is `None`, and the whole messages must decide.
        """
        if not len(doubtful):
            return guess.suspects
        part = messages.index_select(1, doubtful)
        try:
            location, _ = self._locate(part, known_liars=guess.suspects)
        except DracoError:
            return None
        if location is None or (location.settled and location.suspects == guess.suspects):
            return None
        total[doubtful] = combine(part, location.weights)
        return location.suspects

    def _locate(self, messages: Tensor, known_liars: tuple[int, ...] = ()) -> tuple[Location | None, float]:
        """Give the location, or `None` after an honest overflow, and the norm of a typical message."""
        projections, norms = project(messages)
        is_finite = np.isfinite(norms)
        if np.count_nonzero(~is_finite) > self.max_adversaries:
            self._check_overflow(is_finite)
            return None, math.inf

        rounding = _ROUNDING[messages.dtype]
        underflow = rounding.absolute * math.sqrt(messages.shape[1])
        norms = np.where(is_finite, norms, np.inf)
        # Some honest message is at least as large as the `(s + 1)`-th largest, so liars can't inflate it.
        typical = max(float(np.sort(norms)[-self.max_adversaries - 1]), underflow)
        is_outsize = norms > _OUTSIZE * typical
        floors = (rounding.own * np.where(is_outsize, 0, norms) + underflow) / typical + rounding.shared
        projections = np.where(is_outsize, 0, projections) / typical
        erased = sorted({*np.flatnonzero(is_outsize).tolist(), *known_liars})
        return locate(self._points, self.max_adversaries, projections, floors, erased), typical

    @override
    def _check_messages(self, messages: Tensor) -> Tensor:
        messages = super()._check_messages(messages)
        if messages.dtype not in _ROUNDING:
            raise TypeError(
                f"`messages` must be float32 or float64, got {messages.dtype}. Send them as `encode` returns them."
            )
        if messages.shape[1] % 2:
            raise ValueError(
                f"`messages` must have an even number of columns, got {messages.shape[1]}. Send them whole: `encode`"
                " pads a gradient of odd length."
            )
        return messages

    def _check_overflow(self, is_finite: np.ndarray) -> None:
        """Raise unless more than `s` holders of one shard, so at least one honest worker, report an overflow."""
        if np.count_nonzero(~is_finite[self._holders], axis=1).max() <= self.max_adversaries:
            raise DracoError(
                f"The messages of the workers {np.flatnonzero(~is_finite).tolist()} are not finite, and no shard's"
                f" overflow explains that. More than {self.max_adversaries} workers are faulty: replace them, or raise"
                " `max_adversaries`."
            )
