"""What a hasher does, and the one that needs no kernel."""

from collections.abc import Sequence

import torch
from torch import Tensor
from xxhash import xxh3_128_digest

from lightning_draco.digest.host import host_digest
from lightning_draco.digest.memory import Part, as_tensor, length_of, to_device, view_of
from lightning_draco.digest.sums import word_sums

DIGEST_BYTES = 32
CHECKSUM_BYTES = 16


class Hasher:
    """Hashes for one device. Its results are ``uint8`` tensors on that device.

    This class takes digests on the host. For any device but the CPU that is the fall-back, which has to wait for the
    device and copy every byte from it. ``KernelHasher`` does neither.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def digests(self, messages: Sequence[Sequence[Part]]) -> Tensor:
        """The BLAKE3 digest of each message, whose parts count as joined, in a row of ``DIGEST_BYTES``."""
        joined = b"".join(host_digest(parts, sum(map(length_of, parts))) for parts in messages)
        return to_device(as_tensor(joined).view(len(messages), DIGEST_BYTES), self.device)

    def checksum(self, tensor: Tensor) -> Tensor:
        """``CHECKSUM_BYTES`` bytes that notice any flipped bit, sign or swap. A strided tensor is copied first.

        The CPU has one function, XXH3-128, and all other devices share another.
        """
        if self.device.type == "cpu":
            return as_tensor(xxh3_128_digest(view_of(tensor)))
        return word_sums(to_device(tensor, self.device))
