"""The repetition code: groups of `2s + 1` workers compute the same shard, and vote."""

import math
from collections.abc import Sequence

from torch import Tensor
from typing_extensions import override

from lightning_draco.coding.base import Code, Decoded
from lightning_draco.coding.blocks import sum_rows
from lightning_draco.coding.checks import check_integer
from lightning_draco.coding.votes import exact_vote, median_vote
from lightning_draco.errors import DracoError

VOTES = ("exact", "median")
DEFAULT_TOLERANCE = 0.1

_Table = tuple[tuple[int, ...], ...]


class RepetitionCode(Code):
    """Each shard is computed by a group of `2s + 1` workers, and the groups' winners are added in shard order.

    By default there are `G = P // (2s + 1)` shards, and worker `w` computes shard `w % G`. The first `(2s + 1) G`
    workers vote. The rest are spares, who are checked but have no vote.

    Args:
        num_workers: The number of workers, `P`.
        max_adversaries: How many of them may send wrong messages, `s`.
        vote: `"exact"` takes the message that `s + 1` members sent, bit for bit: an honest NaN wins, and `-0.0`
            differs from `0.0`. `"median"` takes each coordinate's median, which lies between honest values. It is
            for hardware whose honest results differ in the last bits.
        tolerance: The median vote names a worker whose Euclidean distance from the median is more than this times
            the median's norm. The default is over ten times the last bit of bfloat16, and a thousandth of what
            `-100` times the gradient gives. It has no effect on the total.
        groups: For each shard, the `2s + 1` workers who vote on it. Replaces the default layout.
        spares: For each shard, the workers who compute it without a vote. With `groups`, it must place every worker
            exactly once.
    """

    def __init__(
        self,
        num_workers: int,
        max_adversaries: int,
        *,
        vote: str = "exact",
        tolerance: float = DEFAULT_TOLERANCE,
        groups: Sequence[Sequence[int]] | None = None,
        spares: Sequence[Sequence[int]] | None = None,
    ) -> None:
        super().__init__(num_workers, max_adversaries)
        if vote not in VOTES:
            raise ValueError(f"`vote` must be one of {VOTES}, got {vote!r}.")
        if isinstance(tolerance, bool) or not isinstance(tolerance, int | float):
            raise TypeError(f"`tolerance` must be a number, got {tolerance!r}.")
        if not 0 <= tolerance < math.inf:
            raise ValueError(f"`tolerance` must be finite and at least 0, got {tolerance}.")
        self.vote = vote
        self.tolerance = float(tolerance)
        if groups is None and spares is not None:
            raise ValueError("`spares` was given without `groups`. Pass both, or neither for the default layout.")
        self.groups, self.spares = self._default_layout() if groups is None else self._checked_layout(groups, spares)
        self._shard_of = {
            worker: shard for table in (self.groups, self.spares) for shard, row in enumerate(table) for worker in row
        }

    @property
    @override
    def num_shards(self) -> int:
        return len(self.groups)

    @override
    def shards(self, worker: int) -> tuple[int, ...]:
        return (self._shard_of[self._check_worker(worker)],)

    @override
    def encode(self, worker: int, gradients: Tensor) -> Tensor:
        return self._check_gradients(worker, gradients)[0]

    def winners(self, messages: Tensor) -> tuple[list[Tensor], tuple[int, ...]]:
        """Hold each group's vote.

        Returns:
            Each shard's gradient, which may be a view of `messages`, and the suspects in ascending order.

        Raises:
            DracoError: If the vote is exact and some group has no majority.
        """
        messages = self._check_messages(messages)
        winners, suspects = [], []
        for shard, (members, spares) in enumerate(zip(self.groups, self.spares, strict=True)):
            if self.vote == "median":
                winner, dissenters = median_vote(messages, members, spares, self.tolerance)
            elif (outcome := exact_vote(messages, members, spares)) is not None:
                winner, dissenters = outcome
            else:
                raise DracoError(
                    f"No {self.max_adversaries + 1} of the workers {list(members)} sent the same gradient for shard"
                    f" {shard}. Either more than {self.max_adversaries} of them are faulty, or honest results differ:"
                    ' make the computation deterministic, or use `vote="median"`.'
                )
            winners.append(winner)
            suspects += dissenters
        return winners, tuple(sorted(suspects))

    @override
    def decode(self, messages: Tensor) -> Decoded:
        winners, suspects = self.winners(messages)
        return Decoded(sum_rows(winners), suspects)

    def _default_layout(self) -> tuple[_Table, _Table]:
        num_shards = self.num_workers // self.redundancy
        columns = [tuple(range(shard, self.num_workers, num_shards)) for shard in range(num_shards)]
        groups = tuple(column[: self.redundancy] for column in columns)
        return groups, tuple(column[self.redundancy :] for column in columns)

    def _checked_layout(
        self, groups: Sequence[Sequence[int]], spares: Sequence[Sequence[int]] | None
    ) -> tuple[_Table, _Table]:
        voters = self._table("groups", groups)
        followers = ((),) * len(voters) if spares is None else self._table("spares", spares)
        if not voters or any(len(group) != self.redundancy for group in voters):
            raise ValueError(
                f"`groups` must list {self.redundancy} workers for each shard, got the sizes"
                f" {[len(group) for group in voters]}. Put the workers left over in `spares`."
            )
        if len(followers) != len(voters):
            raise ValueError(
                f"`spares` must have one sequence, which may be empty, for each of the {len(voters)} groups,"
                f" got {len(followers)}."
            )
        placed = [worker for row in voters + followers for worker in row]
        if misplaced := [worker for worker in range(self.num_workers) if placed.count(worker) != 1]:
            raise ValueError(
                f"`groups` and `spares` must place each worker exactly once, but miss or repeat {misplaced}."
            )
        return voters, followers

    def _table(self, name: str, rows: Sequence[Sequence[int]]) -> _Table:
        try:
            table = [tuple(row) for row in rows]
        except TypeError:
            raise TypeError(f"`{name}` must hold one sequence of workers for each shard, got {rows!r}.") from None
        last = self.num_workers - 1
        return tuple(
            tuple(check_integer(f"{name}[{shard}][{i}]", worker, 0, last) for i, worker in enumerate(row))
            for shard, row in enumerate(table)
        )
