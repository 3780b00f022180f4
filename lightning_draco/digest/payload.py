"""Bytes that a rank holds, and the short claim that stands for them in a vote."""

import struct
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_draco.digest.downloads import Download
from lightning_draco.digest.hashers import hasher_for
from lightning_draco.digest.host import host_digest
from lightning_draco.digest.memory import Part, allocate, as_tensor, bytes_of, length_of, to_device, view_of

__all__ = [
    "CLAIM_BYTES", "NOTHING", "Claim", "Parcel", "Payload", "allocate", "as_tensor", "bytes_of", "claim_all",
    "listed_claims", "to_device", "view_all", "view_of",
]  # fmt: skip

_CLAIM = struct.Struct("<Q32s")
CLAIM_BYTES = _CLAIM.size
# Up to here, copying bytes to the host and hashing them there costs less than another wait for the device.
FEW_BYTES = 1 << 20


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


class Payload:
    """A value in parts. Hashing reads the parts where they lie; they are joined only if a peer needs them.

    With a part on a device, ``claim`` and ``view`` each wait for it. ``claim_all`` and ``view_all`` wait once for many.
    A small payload whose view was taken first needs no wait for its claim.
    """

    def __init__(self, parts: Sequence[Part], digest: bytes | None = None) -> None:
        self._parts = parts
        self._device: torch.device | None = None
        self.length = 0
        for part in parts:
            if isinstance(part, Tensor):
                self.length += part.nbytes
                if not part.is_cpu and part.nbytes:
                    self._device = part.device
            else:
                self.length += part.nbytes if isinstance(part, memoryview) else len(part)
        if digest is not None:
            self.claim = Claim(self.length, digest)

    @cached_property
    def claim(self) -> Claim:
        """The length and the BLAKE3 digest."""
        if (device := self._hashing_device) is not None:
            return _claims([self], device)[0]
        return Claim(self.length, host_digest(self._parts if self._device is None else [self.view], self.length))

    @cached_property
    def view(self) -> memoryview:
        """All parts in one piece of the host's memory."""
        if len(self._parts) == 1:
            return _view(self._parts[0])
        return _joined([self])[0]

    @property
    def data(self) -> Tensor:
        """All parts as one ``uint8`` tensor."""
        return as_tensor(self.view)

    @property
    def _hashing_device(self) -> torch.device | None:
        return None if "view" in vars(self) and self.length <= FEW_BYTES else self._device


def claim_all(payloads: Iterable[Payload]) -> None:
    """Fill in the claims of the payloads that are on a device, with one wait for it. The rest are hashed when read."""
    lacking = defaultdict(list)
    for payload in payloads:
        if "claim" not in vars(payload) and (device := payload._hashing_device) is not None:
            lacking[device].append(payload)
    for device, group in lacking.items():
        for payload, claim in zip(group, _claims(group, device), strict=True):
            payload.claim = claim


def view_all(payloads: Iterable[Payload]) -> None:
    """Fill in the views of the payloads that are on a device, with one copy from it for each 128 MiB."""
    lacking = [payload for payload in payloads if payload._device is not None and "view" not in vars(payload)]
    for payload, view in zip(lacking, _joined(lacking), strict=True):
        payload.view = view


def _claims(payloads: Sequence[Payload], device: torch.device) -> list[Claim]:
    digests = hasher_for(device).digests([payload._parts for payload in payloads]).cpu().numpy()
    return [Claim(payload.length, digest.tobytes()) for payload, digest in zip(payloads, digests, strict=True)]


def _joined(payloads: Sequence[Payload]) -> list[memoryview]:
    downloads: dict[torch.device, Download] = defaultdict(Download)
    views = [allocate(payload.length) for payload in payloads]
    for payload, view in zip(payloads, views, strict=True):
        end = 0
        for part in payload._parts:
            start, end = end, end + length_of(part)
            if isinstance(part, Tensor) and not part.is_cpu and end > start:
                downloads[part.device].add(part, view[start:end])
            else:
                view[start:end] = _view(part)
    for download in downloads.values():
        download.finish()
    return views


def _view(part: Part) -> memoryview:
    return view_of(part) if isinstance(part, Tensor) else memoryview(part).cast("B")


class Parcel(Payload):
    """Pieces that travel one by one, so that a rank is sent only those that it lacks. Its own bytes list them."""

    def __init__(self, pieces: Sequence[Payload]) -> None:
        claim_all(pieces)
        super().__init__([b"".join(piece.claim.pack() for piece in pieces)])
        self.pieces = pieces


def listed_claims(listing: memoryview) -> list[Claim]:
    """The claims of the pieces that a parcel's bytes list."""
    return [Claim.unpack(listing[start : start + CLAIM_BYTES]) for start in range(0, len(listing), CLAIM_BYTES)]
