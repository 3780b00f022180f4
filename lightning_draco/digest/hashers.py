"""Chooses, once for each device, how to take digests and checksums of the bytes that lie there."""

import threading
from collections.abc import Callable

import torch

from lightning_draco.digest.base import CHECKSUM_BYTES, Hasher
from lightning_draco.digest.host import use_cores
from lightning_draco.digest.startup import checked_hasher

__all__ = ["CHECKSUM_BYTES", "MAKERS", "Hasher", "hasher_for", "use_cores"]

# Makes the hasher of a type of device. A test may add a type, before its first use.
MAKERS: dict[str, Callable[[torch.device], Hasher]] = {"cpu": Hasher}

_hashers: dict[torch.device, Hasher] = {}
_lock = threading.Lock()


def hasher_for(device: torch.device) -> Hasher:
    """The hasher of ``device``. For a GPU, the first call compiles the kernels and waits for their check."""
    if device.index is None and device.type != "cpu":
        device = torch.empty(0, device=device).device
    if device not in _hashers:
        with _lock:
            if device not in _hashers:
                _hashers[device] = MAKERS.get(device.type, checked_hasher)(device)
    return _hashers[device]
