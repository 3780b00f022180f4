"""What a plain value holds, as far as that tells a result from a stand-in, or from one process's own."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_draco.protocol import codec
from lightning_draco.protocol.tally import Agreed, tally

_ARRAYS = Tensor | np.ndarray | np.generic
_PACKED_NUMBERS = 16


def has_numbers(value: Any, *, masks: bool = True) -> bool:
    """Whether there is anything in it but text and truth values. An array of those counts if ``masks`` do."""
    return any(_is_number(leaf) or (masks and isinstance(leaf, _ARRAYS) and leaf.ndim > 0) for leaf in _leaves(value))


def is_blank(value: Any) -> bool:
    """Whether it holds nothing but zeros, ``None`` and empty things, as a rank adds to a sum that is another's."""
    leaves = (leaf._values() if getattr(leaf, "is_sparse", False) else leaf for leaf in _leaves(value))
    return not any(leaf.any() if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)


def is_placeholder(value: Any) -> bool:
    """Whether its numbers are all what a rank passes to a broadcast that it only receives: 0, -1 or NaN."""
    return all(_stands_in(leaf) for leaf in _leaves(value) if has_numbers(leaf))


def fills_in_zeros(own: Any, voted: Sequence[Any]) -> bool:
    """Whether ``own`` is more than the first of the shards' values only where all of those are blank.

    That may be all of it, or some of a few numbers that are packed together, as a count and a score are.
    """
    if is_blank(voted):
        return not is_blank(own)
    if not all(type(each) is Tensor and not each.is_sparse and each.shape == voted[0].shape for each in (own, *voted)):
        return False
    if own.numel() > _PACKED_NUMBERS:
        return False
    differs = own.cpu() != voted[0]
    return bool(differs.any()) and not any(each[differs].any() for each in voted)


def vote_by_part(values: Sequence[Any], own: Any) -> Any:
    """Return ``own``, one of the replicas' ``values``, with each numeric part replaced by the one that has a quorum.

    So one field that is each process's own doesn't take the vote from the rest. A row of numbers is one part.
    """
    if not has_numbers(own):
        return own
    claims = [None if type(value) is object else codec.encode(value).claim for value in values]
    if isinstance(agreed := tally(claims, len(values) // 2 + 1), Agreed):
        return values[claims.index(agreed.value)]

    def part(key: Any) -> Any:
        parts = [value[key] if _has_the_keys_of(value, own) else object() for value in values]
        return vote_by_part(parts, own[key])

    if isinstance(own, dict):
        return type(own)({key: part(key) for key in own})
    if type(own) in (list, tuple) and not all(type(item) in (int, float) for item in own):
        return type(own)(map(part, range(len(own))))
    return own


def _has_the_keys_of(value: Any, other: Any) -> bool:
    if type(value) is not type(other):
        return False
    return value.keys() == other.keys() if isinstance(value, dict) else len(value) == len(other)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, _ARRAYS):
        return leaf.dtype not in (torch.bool, bool)
    return type(leaf) in (int, float)


def _stands_in(leaf: Any) -> bool:
    if is_blank(leaf):
        return True
    if isinstance(leaf, _ARRAYS):
        return not getattr(leaf, "is_sparse", False) and bool(((leaf == -1) | (leaf != leaf)).all())
    return leaf == -1 or leaf != leaf


def _leaves(value: Any, depth: int = 0) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple) and depth < codec.MAX_DEPTH:
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item, depth + 1)
    else:
        yield value
