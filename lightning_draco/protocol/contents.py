"""What a plain value holds, as far as that tells a result from a stand-in for one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_draco.protocol.codec import MAX_DEPTH

_ARRAYS = Tensor | np.ndarray | np.generic


def has_numbers(value: Any) -> bool:
    """Whether there is anything in it but text and truth values."""
    return any(
        leaf.dtype not in (torch.bool, bool) if isinstance(leaf, _ARRAYS) else type(leaf) in (int, float)
        for leaf in _leaves(value)
    )


def is_blank(value: Any) -> bool:
    """Whether it holds nothing but zeros, ``None`` and empty things, as a rank adds to a sum that is another's."""
    return not any(leaf.any() if isinstance(leaf, _ARRAYS) else leaf for leaf in _leaves(value))


def is_placeholder(value: Any) -> bool:
    """Whether its numbers are all what a rank passes to a broadcast that it only receives: 0, -1 or NaN."""
    return all(map(_stands_in, _leaves(value)))


def _stands_in(leaf: Any) -> bool:
    if is_blank(leaf) or not has_numbers(leaf):
        return True
    if isinstance(leaf, _ARRAYS):
        return not getattr(leaf, "is_sparse", False) and bool(((leaf == -1) | (leaf != leaf)).all())
    return leaf == -1 or leaf != leaf


def _leaves(value: Any, depth: int = 0) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple) and depth < MAX_DEPTH:
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item, depth + 1)
    else:
        yield value
