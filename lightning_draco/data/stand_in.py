"""What Lightning and the script hold in the place of a loader."""

import copy
from collections.abc import Collection, Iterator
from functools import cache
from operator import getitem
from typing import Any, Protocol, runtime_checkable

from torch.utils.data import DataLoader

from lightning_draco.data.loader import ShardLoader
from lightning_draco.holdings import is_a

_OWN = frozenset({"__iter__", "__len__", "__copy__", "__reduce__", "__reduce_ex__"})


@runtime_checkable
class Stateful(Protocol):
    """Lightning's test for a loader that keeps its own place in checkpoints."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class _StandIn:
    """The loader in all but its batches and its length, which are a `ShardLoader`'s.

    A copy or a pickle is of the plain loader, since the rest belongs to one run.
    """

    __slots__ = ("__weakref__", "_shard_loader")

    def __getattribute__(self, name: str) -> Any:
        behind = shard_loader_of(self)
        if name in _OWN or (name == "__class__" and not _can_pass_for(behind.loader)):
            return object.__getattribute__(self, name)
        # Lightning stops the workers that it finds in `_iterator`.
        return getattr(behind.runner if name == "_iterator" else behind.loader, name)

    def __setattr__(self, name: str, value: Any) -> None:
        behind = shard_loader_of(self)
        setattr(behind.loader, name, value)
        setattr(behind.runner, name, value)

    def __iter__(self) -> Iterator[Any]:
        return iter(shard_loader_of(self))

    def __len__(self) -> int:
        return len(shard_loader_of(self))

    def __copy__(self) -> Any:
        return copy.copy(unwrap(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return getitem, ((unwrap(self),), 0)


def stand_in(shard_loader: ShardLoader) -> Any:
    """An object that is its loader to ``isinstance``, ``vars`` and ``pickle``, and that iterates ``shard_loader``."""
    kind: type = type(shard_loader.loader)
    result: Any = object.__new__(_class_for(kind))
    object.__setattr__(result, "_shard_loader", shard_loader)
    return result


def shard_loader_of(loader: object) -> ShardLoader:
    """What is behind a stand-in."""
    return object.__getattribute__(loader, "_shard_loader")


def unwrap(loader: Any) -> Any:
    """The plain loader, whether this is one or its stand-in."""
    return shard_loader_of(loader).loader if is_a(loader, _StandIn) else loader


def _can_pass_for(loader: object) -> bool:
    """Code that took a stand-in for a list, a tensor or a generator would index it or call ``next`` on it."""
    return isinstance(loader, DataLoader) or not isinstance(loader, Collection | Iterator)


@cache
def _class_for(kind: type) -> type:
    """A later run of any strategy gives a loader another sampler by calling ``type(loader)``. That makes a ``kind``."""

    def construct(_: type, /, *args: Any, **kwargs: Any) -> Any:
        return kind(*args, **kwargs)

    return type(kind.__name__, (_StandIn,), {"__slots__": (), "__new__": construct, "__module__": __name__})
