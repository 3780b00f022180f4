"""Looks inside a batch, whatever containers it comes in."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch import Tensor


def leaves(value: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """Yield the tensors, arrays, numbers and strings of a batch."""
    items: Iterable[Any]
    if isinstance(value, Mapping):
        items = value.values()
    elif isinstance(value, list | tuple):
        items = value
    elif hasattr(value, "__dict__") and not callable(value) and not isinstance(value, Tensor):
        items = vars(value).values()
    else:
        yield value
        return
    seen = set() if seen is None else seen
    if id(value) not in seen:  # a part may refer back to the whole
        seen.add(id(value))
        for item in list(items):
            yield from leaves(item, seen)
