"""Looks inside a batch, whatever containers it comes in."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch import Tensor


def named_leaves(value: Any, path: str = "", seen: set[int] | None = None) -> Iterator[tuple[str, Any]]:
    """Yield the tensors, arrays, numbers and strings of a batch, each with its path."""
    items: Iterable[tuple[str, Any]]
    if isinstance(value, Mapping):
        items = ((f"[{key!r}]", item) for key, item in value.items())
    elif isinstance(value, list | tuple):
        items = ((f"[{place}]", item) for place, item in enumerate(value))
    elif hasattr(value, "__dict__") and not callable(value) and not isinstance(value, Tensor):
        items = ((f".{name}", item) for name, item in vars(value).items())
    else:
        yield path, value
        return
    seen = set() if seen is None else seen
    if id(value) not in seen:  # a part may refer back to the whole
        seen.add(id(value))
        for label, item in list(items):
            yield from named_leaves(item, path + label, seen)


def leaves(value: Any) -> Iterator[Any]:
    """The same without their paths."""
    return (leaf for _, leaf in named_leaves(value))
