"""Compares a checkpoint's file with what was to be written."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator
from copy import copy
from typing import IO, Any

import torch
from torch import Tensor

from lightning_draco.digest.payload import Payload, as_tensor, claim_all
from lightning_draco.protocol import codec
from lightning_draco.state.archive import Archive, StoredTensor

_MAPPINGS = (dict, OrderedDict, Counter, defaultdict)
_SCALARS = (type(None), bool, int, float, str)


def snapshot(value: Any, copies: dict[int, Any]) -> Any:
    """Copy the dicts and lists, but no tensor. A callback's thread may add to its state while the file is written."""
    if type(value) not in (*_MAPPINGS, list):
        return value
    if id(value) not in copies:
        result = copy(value)
        copies[id(value)] = result, value  # the original is kept, so that its id is not used again
        for key in range(len(result)) if isinstance(result, list) else list(result):
            result[key] = snapshot(result[key], copies)
    return copies[id(value)][0]


def difference(file: IO[bytes], checkpoint: dict[str, Any]) -> str | None:
    """Say where ``file`` doesn't hold ``checkpoint``, if anywhere.

    Dense tensors, numbers and text in plain containers are compared. All else has only the archive's CRCs.
    """
    try:
        archive = Archive(file)
        tensors: dict[str, list[tuple[str, Payload, StoredTensor]]] = defaultdict(list)
        for place, meant, found in _pairs(checkpoint, archive.outline()):
            if isinstance(found, StoredTensor) and _has_plain_values(meant):
                tensors[found.record].append((place, codec.encode(meant), found))
            elif not _may_be(meant, found):
                return f"{place} differs in the file"
        claim_all(meant for each in tensors.values() for _, meant, _ in each)
        for record in dict.fromkeys([*archive, *tensors]):
            data = as_tensor(archive.read(record))
            for place, meant, found in tensors[record]:
                if codec.encode(found.within(data)).claim != meant.claim:
                    return f"{place} differs in the file"
    except Exception as error:  # wrong bytes can raise anything
        return f"the file can't be read back ({type(error).__name__}: {error})"
    return None


def _pairs(checkpoint: Any, outline: Any) -> Iterator[tuple[str, Any, Any]]:
    """Walk both together. The caller stops at the first pair that can't be the same."""
    waiting, seen = [("checkpoint", checkpoint, outline)], set()
    while waiting:
        place, meant, found = waiting.pop()
        yield place, meant, found
        # A container may hold itself.
        if type(meant) in (*_MAPPINGS, list, tuple) and (id(meant), id(found)) not in seen:
            seen.add((id(meant), id(found)))
            waiting += [(f"{place}[{key!r}]", meant[key], found[key]) for key in _keys(meant)]


def _keys(container: Any) -> list[Any]:
    if isinstance(container, dict):
        return [key for key in container if type(key) in (str, int)]
    return list(range(len(container)))


def _may_be(meant: Any, found: Any) -> bool:
    if type(meant) in (*_MAPPINGS, list, tuple):
        return type(found) is type(meant) and _keys(found) == _keys(meant)
    if type(meant) in _SCALARS:
        return type(found) is type(meant) and (found == meant or (found != found and meant != meant))  # or both NaN
    # A subclass, or a tensor on another kind of device, may have its own way to be saved.
    return not (type(meant) is Tensor and _has_plain_values(meant) and (meant.is_cpu or meant.is_cuda))


def _has_plain_values(value: Any) -> bool:
    """Whether it is a tensor whose values are just the bytes in its storage."""
    if not isinstance(value, Tensor):
        return False
    try:
        codec.encode(value)
    except TypeError:
        return False
    return value.layout is torch.strided and not (value.is_conj() or value.is_neg())
