"""Bytes that a rank holds, and the short claim that stands for them in a vote."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from blake3 import blake3
from torch import Tensor

# Below this, starting threads takes longer than they save.
_THREADED_HASH_BYTES = 1 << 24


class Claim(NamedTuple):
    """The length and the BLAKE3 digest of some bytes."""

    length: int
    digest: bytes


NOTHING = Claim(0, bytes(32))


def bytes_of(tensor: Tensor) -> Tensor:
    """A tensor's values as ``uint8`` on the CPU. It is a view if the tensor is contiguous and already there."""
    if tensor.numel() == 0:
        return torch.empty(0, dtype=torch.uint8)
    flat = tensor.detach().resolve_conj().resolve_neg().cpu().contiguous()
    return flat.as_strided((flat.numel(),), (1,)).view(torch.uint8)


def as_tensor(data: bytes | bytearray) -> Tensor:
    """Copy bytes into a ``uint8`` tensor."""
    return torch.from_numpy(np.frombuffer(bytearray(data), dtype=np.uint8))


class Payload:
    """A message in parts. Hashing reads the parts where they lie; they are joined only if a peer needs them."""

    def __init__(self, parts: Sequence[bytes | bytearray | Tensor]) -> None:
        self._parts = parts
        self.length = sum(part.nbytes if isinstance(part, Tensor) else len(part) for part in parts)

    @cached_property
    def claim(self) -> Claim:
        """What this rank says that it holds."""
        hasher = blake3(max_threads=torch.get_num_threads() if self.length > _THREADED_HASH_BYTES else 1)
        for part in self._views():
            hasher.update(part)
        return Claim(self.length, hasher.digest())

    @cached_property
    def data(self) -> Tensor:
        """All parts as one ``uint8`` tensor."""
        if len(self._parts) == 1 and isinstance(self._parts[0], Tensor):
            return bytes_of(self._parts[0])
        joined = np.empty(self.length, dtype=np.uint8)
        start = 0
        for part in self._views():
            joined.data[start : start + len(part)] = part
            start += len(part)
        return torch.from_numpy(joined)

    def _views(self) -> Iterator[memoryview]:
        for part in self._parts:
            yield bytes_of(part).numpy().data if isinstance(part, Tensor) else memoryview(part)
