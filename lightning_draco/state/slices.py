"""How a tensor lies over the shards, and state that has such tensors in it."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_draco.compat.dtensors import dim_of, is_sliced, local, wrap

Path = tuple[Any, ...]

_SLICE = "draco slice"


class Cut(NamedTuple):
    """A tensor is cut along ``dim`` as ``torch.chunk`` would. With no ``dim`` it lies whole on the shard ``owner``."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    dim: int | None = None
    owner: int = 0

    def span(self, shard: int, num_shards: int) -> range:
        """The indices along ``dim`` that a shard holds."""
        length = self.shape[self.dim or 0]
        most = -(-length // num_shards)
        return range(length)[shard * most : (shard + 1) * most]

    def is_on(self, shard: int, num_shards: int) -> bool:
        """Whether a shard holds any of it."""
        return shard == self.owner if self.dim is None else bool(self.span(shard, num_shards))

    def part(self, whole: Tensor, shard: int, num_shards: int) -> Tensor:
        """A view of what a shard that `is_on` it holds."""
        if self.dim is None:
            return whole
        span = self.span(shard, num_shards)
        return whole.narrow(self.dim, span.start, len(span))


@dataclass(frozen=True)
class Part:
    """Stands for a tensor in a checkpoint that is being saved. ``own`` is what this rank holds of it, if anything."""

    cut: Cut
    own: Tensor | None


def map_leaves(value: Any, change: Callable[[Path, Any], Any], path: Path = (), within: tuple[int, ...] = ()) -> Any:
    """``value``, with ``change(path, leaf)`` for each leaf. Only the containers in which one changes are copied."""
    if not isinstance(value, dict | list | tuple) or id(value) in within:
        return change(path, value)
    within = (*within, id(value))  # a container may hold itself
    items = list(value.items() if isinstance(value, dict) else enumerate(value))
    news = {key: new for key, old in items if (new := map_leaves(old, change, (*path, key), within)) is not old}
    if not news:
        return value
    twin = list(value) if isinstance(value, tuple) else copy(value)
    for key, new in news.items():
        twin[key] = new
    return getattr(type(value), "_make", tuple)(twin) if isinstance(value, tuple) else twin


def slice_like(value: Any, like: Any) -> Any:
    """Lay a loaded tensor over the shards as ``like`` is. What doesn't fit is left for torch to refuse."""
    if not isinstance(value, Tensor) or not isinstance(like, Tensor):
        return value
    if is_sliced(value):
        if is_sliced(like) and dim_of(like) == dim_of(value):
            return value
        value = value.full_tensor()  # type: ignore[attr-defined]
    if not is_sliced(like):
        return value
    mesh, shape = like.device_mesh, tuple(value.shape)  # type: ignore[attr-defined]
    cut = Cut(shape, value.dtype, dim_of(like) if value.shape == like.shape else None)
    own = cut.part(value, mesh.get_local_rank(), mesh.size())
    return wrap(own.clone(memory_format=torch.contiguous_format), mesh, shape, cut.dim)


def to_plain(value: Any) -> Any:
    """Put plain values in the place of each ``DTensor``, which share its memory."""

    def unwrap(_: Path, leaf: Any) -> Any:
        return {_SLICE: local(leaf), "shape": tuple(leaf.shape), "dim": dim_of(leaf)} if is_sliced(leaf) else leaf

    return map_leaves(value, unwrap)


def from_plain(value: Any, like: Any) -> Any:
    """Undo `to_plain`, on the mesh of the ``DTensor`` ``like``."""
    if isinstance(value, dict) and _SLICE in value:
        return wrap(value[_SLICE], like.device_mesh, value["shape"], value["dim"]).to(local(like).device.type)
    if isinstance(value, dict):
        return {key: from_plain(item, like) for key, item in value.items()}
    return type(value)(from_plain(item, like) for item in value) if type(value) in (list, tuple) else value
