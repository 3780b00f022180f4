"""A sum over shards whose bits follow from the number of shards alone, wherever they are placed.

The tree over the shards ``[start, stop)`` adds the first ``2 ** k`` of them, for the largest power that leaves any, to
the rest. Each host adds the subtrees that lie wholly on it, so only their sums cross its link. Eight shards that start
at a multiple of eight are one subtree, and the traffic is then that of a hierarchical all-reduce.
"""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

Transfers = list[tuple[int, Tensor]]
# Sends and receives tensors, each paired with the other shard. Those between two shards match in their order.
Exchange = Callable[[Transfers, Transfers], None]

_ALIGNMENT = 16


class _Segment(NamedTuple):
    """Values that one rank of each host holds. Each of those ``holders`` finishes one of the ``pieces``."""

    holders: list[int]
    pieces: list[slice]


class TreeSum:
    """One shard's part in the sum.

    Args:
        hosts: Each shard's host. Only neighbouring shards add up inside one.
        shard: This rank's.

    Attributes:
        subtrees: For each host, those that it adds up by itself.
    """

    def __init__(self, hosts: Sequence[Hashable], shard: int) -> None:
        runs = (list(run) for _, run in groupby(range(len(hosts)), hosts.__getitem__))
        self._runs = [range(run[0], run[-1] + 1) for run in runs]
        self._root = range(len(hosts))
        self.subtrees = [list(_subtrees_within(run, self._root)) for run in self._runs]
        self._shard = shard
        self._host = next(host for host, run in enumerate(self._runs) if shard in run)
        self._segments: dict[int, list[_Segment]] = {}
        self._rooms: dict[str, Tensor] = {}

    def __call__(self, buffer: Tensor, exchange: Exchange) -> None:
        """Replace ``buffer`` with its sum. Every shard calls ``exchange`` equally often."""
        run, is_shared = self._runs[self._host], len(self._runs) < len(self._root)
        slices = dict(zip(run, _cut(0, len(buffer), len(run)), strict=True))
        own = slices.pop(self._shard)
        mine, theirs = buffer[own], [(mate, buffer[part]) for mate, part in slices.items()]
        received = list(zip(slices, self._room("host", mine, [len(mine)] * len(slices)), strict=True))
        if is_shared:
            exchange(theirs, received)
        terms = {range(shard, shard + 1): term for shard, term in (*received, (self._shard, mine))}
        sums = [_add(terms, subtree, mine) for subtree in self.subtrees[self._host]]
        if len(self._runs) > 1:
            self._across_hosts(len(buffer), own.start, mine, sums, exchange)
        else:
            _unify_nans(mine)
        if is_shared:
            exchange([(mate, mine) for mate in slices], theirs)

    def scatter(self, parts: Sequence[Tensor], exchange: Exchange) -> Tensor:
        """Return the sum of all shards' ``parts[shard]``, for this rank's shard. The parts are used up.

        On each host, one rank adds up the parts for a shard, and sends that shard the sums of the host's subtrees.
        """

        def adder(run: range, shard: int) -> int:
            return shard if shard in run else run[shard % len(run)]

        run, own = self._runs[self._host], parts[self._shard]
        served = [shard for shard in self._root if adder(run, shard) == self._shard]
        pairs = [(mate, shard) for mate in run if mate != self._shard for shard in served]
        received = dict(zip(pairs, self._room("host", own, [len(own)] * len(pairs)), strict=True))
        if len(self._runs) < len(self._root):
            sends = [(adder(run, shard), parts[shard]) for shard in self._root if shard not in served]
            exchange(sends, [(mate, room) for (mate, _), room in received.items()])
        sums = {}
        for shard in served:
            terms = {range(mate, mate + 1): received.get((mate, shard), parts[shard]) for mate in run}
            sums[shard] = {subtree: _add(terms, subtree, parts[shard]) for subtree in self.subtrees[self._host]}
        others = [(each, subtrees) for each, subtrees in zip(self._runs, self.subtrees, strict=True) if each is not run]
        origins = [(adder(each, self._shard), subtree) for each, subtrees in others for subtree in subtrees]
        found = list(zip(origins, self._room("lane", own, [len(own)] * len(origins)), strict=True))
        if others:
            sends = [(shard, total) for shard in served if shard not in run for total in sums[shard].values()]
            exchange(sends, [(sender, room) for (sender, _), room in found])
        total = _add(sums[self._shard] | {subtree: room for (_, subtree), room in found}, self._root, own)
        _unify_nans(total)
        return total

    def release(self) -> None:
        """Free the scratch memory."""
        self._rooms.clear()

    def _across_hosts(self, length: int, start: int, mine: Tensor, sums: list[Tensor], exchange: Exchange) -> None:
        """Turn ``mine``, the slice at ``start``, into the total, given the ``sums`` of this host's subtrees for it."""
        if length not in self._segments:
            self._segments[length] = list(self._cut_into_segments(length, start, start + len(mine)))
        segments, others = self._segments[length], [host for host in range(len(self._runs)) if host != self._host]
        finished = [mine[segment.pieces[self._host]] for segment in segments]
        origins = [(host, subtree) for host in others for subtree in self.subtrees[host]]
        rooms = iter(self._room("lane", mine, [len(piece) for piece in finished for _ in origins]))
        terms = [{subtree: next(rooms) for _, subtree in origins} for _ in segments]
        pairs = [(each.holders[host], each.pieces[host], piece) for each, piece in zip(segments, finished, strict=True)
                 for host in others]  # fmt: skip
        exchange(
            [(holder, total[part]) for holder, part, _ in pairs for total in sums],
            [(each.holders[host], found[subtree]) for each, found in zip(segments, terms, strict=True)
             for host, subtree in origins],
        )  # fmt: skip
        for segment, found, piece in zip(segments, terms, finished, strict=True):
            for subtree, total in zip(self.subtrees[self._host], sums, strict=True):
                found[subtree] = piece if total is mine else total[segment.pieces[self._host]]
            _unify_nans(_add(found, self._root, piece))
        exchange([(holder, piece) for holder, _, piece in pairs], [(holder, mine[part]) for holder, part, _ in pairs])

    def _cut_into_segments(self, length: int, start: int, stop: int) -> Iterator[_Segment]:
        """Cut this rank's slice wherever another host's slices end. Hosts of one size leave it whole."""
        ends = [[part.stop for part in _cut(0, length, len(run))] for run in self._runs]
        for low, high in pairwise(sorted({start, *(end for each in ends for end in each if start < end <= stop)})):
            holders = [run[bisect_right(each, low)] for run, each in zip(self._runs, ends, strict=True)]
            yield _Segment(holders, _cut(low - start, high - start, len(self._runs)))

    def _room(self, name: str, like: Tensor, lengths: list[int]) -> Sequence[Tensor]:
        room, needed = self._rooms.get(name), sum(lengths)
        if room is None or len(room) < needed or (room.dtype, room.device) != (like.dtype, like.device):
            room = self._rooms[name] = like.new_empty(needed)
        return room[:needed].split(lengths) if lengths else ()


def _halves(tree: range) -> tuple[range, range]:
    middle = 1 << (len(tree) - 1).bit_length() - 1
    return tree[:middle], tree[middle:]


def _subtrees_within(run: range, tree: range) -> Iterator[range]:
    if run.start <= tree.start and tree.stop <= run.stop:
        yield tree
    elif run.start < tree.stop and tree.start < run.stop:
        for half in _halves(tree):
            yield from _subtrees_within(run, half)


def _add(terms: dict[range, Tensor], tree: range, target: Tensor) -> Tensor:
    """Add in place, into ``target`` if that is one of the terms. ``a + b`` has the bits of ``b + a``."""
    if tree in terms:
        return terms[tree]
    left, right = (_add(terms, half, target) for half in _halves(tree))
    return right.add_(left) if right is target else left.add_(right)


def _unify_nans(total: Tensor) -> None:
    """Which NaN a CPU's addition gives depends on the order, and on a value's place in the slice. A GPU has one."""
    if total.is_cpu and total.sum().isnan():
        total.masked_fill_(total.isnan(), torch.nan)


def _cut(start: int, stop: int, count: int) -> list[slice]:
    inner = (start + (stop - start) * index // count // _ALIGNMENT * _ALIGNMENT for index in range(count))
    return [slice(low, high) for low, high in pairwise([*inner, stop])]
