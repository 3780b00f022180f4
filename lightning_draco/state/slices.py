"""How a tensor lies over the shards, and state that has such tensors in it."""

from collections import defaultdict
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor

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


def leaves_of(value: Any, kind: Any) -> dict[Path, Any]:
    """The objects of a ``kind`` in plain containers, by the keys that lead to each."""
    found: dict[Path, Any] = {}
    barren: set[int] = set()

    def visit(item: Any, path: Path) -> None:
        if isinstance(item, kind):
            found[path] = item
        elif isinstance(item, dict | list | tuple) and id(item) not in barren:
            # Containers may hold each other.
            barren.add(id(item))
            count = len(found)
            for key, inner in list(item.items() if isinstance(item, dict) else enumerate(item)):
                if type(inner) not in (int, float, str):
                    visit(inner, (*path, key))
            if len(found) > count:
                barren.remove(id(item))

    visit(value, ())
    return found


def replaced(value: Any, news: Mapping[Path, Any]) -> Any:
    """``value``, with other objects at some paths. The containers on the way are copied, as they may be live ones."""
    if not news or () in news:
        return news.get((), value)
    below: dict[Any, dict[Path, Any]] = defaultdict(dict)
    for path, new in news.items():
        below[path[0]][path[1:]] = new
    twin = list(value) if isinstance(value, tuple) else copy(value)
    for key, inner in below.items():
        twin[key] = replaced(value[key], inner)
    return getattr(type(value), "_make", tuple)(twin) if isinstance(value, tuple) else twin


def sliced(whole: Tensor, mesh: DeviceMesh, dim: int | None) -> Tensor:
    """The ``DTensor`` that has a copy of this rank's part of ``whole``."""
    cut = Cut(tuple(whole.shape), whole.dtype, dim)
    own = cut.part(whole, mesh.get_local_rank(), mesh.size())
    return wrap(own.clone(memory_format=torch.contiguous_format), mesh, cut.shape, dim)


def slice_like(value: Any, like: Any) -> Tensor:
    """Lay a loaded tensor over the shards as ``like`` is. One of another shape is left whole on each."""
    if is_sliced(value):
        if is_sliced(like) and dim_of(like) == dim_of(value):
            return value
        value = value.full_tensor()
    if not is_sliced(like):
        return value
    return sliced(value, like.device_mesh, dim_of(like) if value.shape == like.shape else None)


def to_plain(value: Any) -> Any:
    """Put plain values in the place of each ``DTensor``, which share its memory."""
    found = leaves_of(value, DTensor).items()
    return replaced(
        value, {at: {_SLICE: local(each), "shape": tuple(each.shape), "dim": dim_of(each)} for at, each in found}
    )


def from_plain(value: Any, like: Any) -> Any:
    """Undo `to_plain`, on the mesh of the ``DTensor`` ``like``."""
    if isinstance(value, dict) and _SLICE in value:
        return wrap(value[_SLICE], like.device_mesh, value["shape"], value["dim"]).to(local(like).device.type)
    if isinstance(value, dict):
        return {key: from_plain(item, like) for key, item in value.items()}
    return type(value)(from_plain(item, like) for item in value) if type(value) in (list, tuple) else value
