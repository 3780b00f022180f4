"""Looks inside a batch, whatever containers it comes in."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

_MAX_DEPTH = 16


def leaves(value: Any, depth: int = 0) -> Iterator[Any]:
    """Yield the tensors, arrays, numbers and strings of a batch."""
    if isinstance(value, Mapping):
        value = list(value.values())
    elif hasattr(value, "__dict__") and not callable(value) and not isinstance(value, Tensor | list | tuple):
        value = list(vars(value).values())
    if not isinstance(value, list | tuple):
        yield value
    elif depth < _MAX_DEPTH:
        for item in value:
            yield from leaves(item, depth + 1)
