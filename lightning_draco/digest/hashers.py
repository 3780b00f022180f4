"""Takes digests and checksums on the device where the bytes lie."""

from collections.abc import Sequence

import torch
from torch import Tensor
from xxhash import xxh3_128_digest

from lightning_draco.digest.payload import Payload, as_tensor, view_of

CHECKSUM_BYTES = 16


class Hasher:
    """Hashes for one device. Its results are ``uint8`` tensors on that device, and it doesn't wait for them."""

    def __init__(self, device: torch.device) -> None:
        self._device = device

    def digests(self, messages: Sequence[Sequence[bytes | bytearray | memoryview | Tensor]]) -> Tensor:
        """The BLAKE3 digest of each message, whose parts count as joined, in a row of 32 bytes."""
        joined = b"".join(Payload(parts).claim.digest for parts in messages)
        return as_tensor(joined).view(-1, 32).to(self._device)

    def checksum(self, tensor: Tensor) -> Tensor:
        """``CHECKSUM_BYTES`` bytes that notice any flipped bit, sign or swap."""
        return as_tensor(xxh3_128_digest(view_of(tensor))).to(self._device)


def hasher_for(device: torch.device) -> Hasher:
    """The hasher of ``device``."""
    return Hasher(device)
