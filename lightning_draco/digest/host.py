"""BLAKE3 on the host's cores."""

from collections.abc import Sequence

from blake3 import blake3
from torch import Tensor

from lightning_draco.digest.memory import Part, slabs, view_of

# A thread hashes this in about 0.3 ms, several times what it takes to start it.
_BYTES_A_THREAD = 1 << 20
# The most that is copied at a time, of a tensor that is strided or on a device.
_SLAB_BYTES = 1 << 26
_cores = 1


def use_cores(count: int) -> int:
    """Let each digest on the host use up to ``count`` threads, and return the earlier count. It starts at 1."""
    global _cores
    if count < 1:
        raise ValueError(f"Hashing needs at least one core, but got {count}.")
    earlier, _cores = _cores, count
    return earlier


def host_digest(parts: Sequence[Part], length: int) -> bytes:
    """The BLAKE3 digest of the joined parts, which have ``length`` bytes in all."""
    # The threads share one part at a time, so it is the size of a part that has to pay for them.
    threads = min(_cores, length // (len(parts) * _BYTES_A_THREAD)) if length > _BYTES_A_THREAD else 1
    hasher = blake3(max_threads=threads or 1)
    for part in parts:
        if not isinstance(part, Tensor):
            hasher.update(part if isinstance(part, bytes) else memoryview(part).cast("B"))
        elif length <= _SLAB_BYTES:
            hasher.update(view_of(part))
        else:
            for slab in slabs(part, _SLAB_BYTES):
                hasher.update(view_of(slab))
    return hasher.digest()
