"""Cuts the flat gradient into buckets, and tells during a backward pass which one can go next.

A value's sum doesn't depend on its bucket, or on when that goes. So all that is learned here changes only the time.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise

from torch import Tensor

from lightning_draco.settings import BUCKET_BYTES

# The last bucket has no backward pass left to hide behind, so it should be a small part.
_LEAST_BUCKETS = 8
_ALIGNMENT = 16


def bucket_length(length: int, value_bytes: int, tensors: int, bucket_bytes: int) -> int:
    """How many of a gradient's ``length`` values a bucket holds. As under DDP, a tiny cap gives one for each tensor."""
    cap = max(bucket_bytes // value_bytes, min(length // max(tensors, 1), BUCKET_BYTES // value_bytes))
    size = length if length <= cap else min(cap, -(-length // _LEAST_BUCKETS))
    return max(-(-size // _ALIGNMENT), 1) * _ALIGNMENT


class Buckets:
    """The buckets of one list of parameters. Bucket 0 goes last, since it begins with what is known only at the end.

    Args:
        parameters: In the order of their values.
        sizes: How many values each has.
        length: How many a bucket holds.

    Attributes:
        starts: Where in the values each bucket but the first begins.
        members: For each bucket, the positions of the parameters that have values in it.
        order: The order in which the others go. It must be the same in the whole lane.
        goes_early: Whether a bucket may go before the backward pass has ended.
    """

    def __init__(self, parameters: Sequence[Tensor], sizes: Sequence[int], length: int) -> None:
        self.parameters = parameters
        self.starts = list(range(length, sum(sizes), length))
        self._positions = {id(parameter): position for position, parameter in enumerate(parameters)}
        self._homes = [
            range(bisect_right(self.starts, start), bisect_right(self.starts, max(start, stop - 1)) + 1)
            for start, stop in pairwise([0, *accumulate(sizes)])
        ]
        self.members: list[list[int]] = [[] for _ in range(len(self.starts) + 1)]
        for position, homes in enumerate(self._homes):
            for bucket in homes:
                self.members[bucket].append(position)
        self.order = list(range(len(self.starts), 0, -1))
        self.goes_early = True
        # The most times that a pass has added to each gradient: 0 if it is unused, 2 if it is shared by two blocks
        # under reentrant checkpointing.
        self._expected: list[int] | None = None
        self.start_pass()

    def start_pass(self) -> None:
        """A backward pass begins."""
        self._counts = [0] * len(self.parameters)
        self._seen_at = [0] * len(self.members)
        self._seen = 0
        expected = self._expected
        self._missing = None if expected is None else [sum(map(expected.__getitem__, each)) for each in self.members]

    def position_of(self, parameter: Tensor) -> int | None:
        """Its place in the list, if it is in it."""
        return self._positions.get(id(parameter))

    def note(self, position: int) -> None:
        """The pass has added to a gradient."""
        self._counts[position] += 1
        self._seen += 1
        for bucket in self._homes[position]:
            self._seen_at[bucket] = self._seen
            if self._missing is not None and self._expected and self._counts[position] <= self._expected[position]:
                self._missing[bucket] -= 1

    def has(self, bucket: int, position: int) -> bool:
        """Whether a parameter has values in the bucket."""
        return bucket in self._homes[position]

    def is_ready(self, bucket: int) -> bool:
        """Whether the bucket has got all that earlier passes gave it."""
        return self.goes_early and self._missing is not None and not self._missing[bucket]

    def end_pass(self) -> list[int]:
        """Learn from the pass, and return the order in which it finished the buckets."""
        if not self._seen:
            return self.order
        self._expected = list(map(max, self._counts, self._expected or self._counts))
        missing = self._missing or [0] * len(self.members)
        return sorted(range(len(self.starts), 0, -1), key=lambda bucket: (missing[bucket] > 0, self._seen_at[bucket]))
