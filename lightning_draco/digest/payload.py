"""Bytes that a rank holds, and the short claim that stands for them in a vote."""

import struct
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from blake3 import blake3
from torch import Tensor

# Below this, starting threads takes longer than they save.
_THREADED_HASH_BYTES = 1 << 24
_CLAIM = struct.Struct("<Q32s")
CLAIM_BYTES = _CLAIM.size


class Claim(NamedTuple):
    """The length and the digest of some bytes."""

    length: int
    digest: bytes

    def pack(self) -> bytes:
        """Return exactly ``CLAIM_BYTES`` bytes."""
        return _CLAIM.pack(*self)

    @classmethod
    def unpack(cls, data: bytes | memoryview) -> "Claim":
        """Read a claim. Data of any other length stands for ``NOTHING``."""
        return cls(*_CLAIM.unpack(data)) if len(data) == CLAIM_BYTES else NOTHING


NOTHING = Claim(0, bytes(32))


def bytes_of(tensor: Tensor) -> Tensor:
    """A tensor's values as ``uint8`` on the CPU. It is a view if the tensor is contiguous and already there."""
    if tensor.numel() == 0:
        return torch.empty(0, dtype=torch.uint8, device="cpu")
    flat = tensor.detach().resolve_conj().resolve_neg().cpu().contiguous()
    return flat.as_strided((flat.numel(),), (1,)).view(torch.uint8)


def view_of(tensor: Tensor) -> memoryview:
    """The same bytes, for code that knows no tensors."""
    return bytes_of(tensor).numpy().data


def as_tensor(data: bytes | bytearray | memoryview) -> Tensor:
    """The bytes as a ``uint8`` tensor, which shares their memory if that is writable."""
    view = memoryview(data)
    return torch.from_numpy(np.frombuffer(bytearray(view) if view.readonly else view, dtype=np.uint8))


def allocate(length: int) -> memoryview:
    """Room for ``length`` bytes, which takes no memory until it is written."""
    return np.empty(length, dtype=np.uint8).data


class Payload:
    """A value in parts. Hashing reads the parts where they lie; they are joined only if a peer needs them."""

    def __init__(self, parts: Sequence[bytes | bytearray | memoryview | Tensor], digest: bytes | None = None) -> None:
        self._parts = parts
        self.length = sum(part.nbytes if isinstance(part, Tensor) else len(part) for part in parts)
        if digest is not None:
            self.claim = Claim(self.length, digest)

    @cached_property
    def claim(self) -> Claim:
        """The length and the BLAKE3 digest."""
        hasher = blake3(max_threads=torch.get_num_threads() if self.length > _THREADED_HASH_BYTES else 1)
        for part in self._views():
            hasher.update(part)
        return Claim(self.length, hasher.digest())

    @cached_property
    def view(self) -> memoryview:
        """All parts in one piece of memory."""
        if len(self._parts) == 1:
            return next(self._views())
        joined, start = allocate(self.length), 0
        for part in self._views():
            joined[start : start + len(part)] = part
            start += len(part)
        return joined

    @property
    def data(self) -> Tensor:
        """All parts as one ``uint8`` tensor."""
        return as_tensor(self.view)

    def _views(self) -> Iterator[memoryview]:
        for part in self._parts:
            yield view_of(part) if isinstance(part, Tensor) else memoryview(part)


class Parcel(Payload):
    """Pieces that travel one by one, so that a rank is sent only those that it lacks. Its own bytes list them."""

    def __init__(self, pieces: Sequence[Payload]) -> None:
        super().__init__([b"".join(piece.claim.pack() for piece in pieces)])
        self.pieces = pieces


def listed_claims(listing: memoryview) -> list[Claim]:
    """The claims of the pieces that a parcel's bytes list."""
    return [Claim.unpack(listing[start : start + CLAIM_BYTES]) for start in range(0, len(listing), CLAIM_BYTES)]
