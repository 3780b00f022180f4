"""Uses the kernels on a device only after they have given known answers there."""

import os
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from lightning_draco.digest.base import Hasher
from lightning_draco.digest.memory import to_device, view_of

# 258 chunks: full programs and a ragged one, and a tree that takes two launches and has odd nodes.
_LENGTH = 257 * 1024 + 3
_ANSWERS = (
    "f26d91be555e95f87af9c09e09f179068bc220e1b4c68b6ea513366c627c9dd7",
    "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262",
    "7cb865fd101d363effadbed5026db31713bb577f84d210076c5081407ee1d4b8",
    "de60a5e50ab54958e7b418a4c109133ca852aca1cb5e9f3309f05604d255a6e2",
    "c3db6f64afe4c5b93da0b2d064960434da6cdc36803178e940065ca512bd5b47",
    "28f67170966f49f9b7fa266017f3cf8d",
    "39839f30623421875b787ad1bc551947",
)
_INSTALL = "Install torch's CUDA build for Linux, which brings the Triton that fits it"


class _Unusable(Exception):
    """Its arguments are the cause and the fix."""


def kernel_hasher(device: torch.device) -> Hasher:
    """The kernels' hasher, unchecked."""
    if device.type != "cuda":
        raise _Unusable("the kernels run only on CUDA devices", "Train on CUDA GPUs or on the CPU")
    # The interpreter would read the GPU's addresses on the host.
    if os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "y", "yes"):
        raise _Unusable("Triton is set to interpret its kernels", "Unset TRITON_INTERPRET")
    try:
        from lightning_draco.digest.device import KernelHasher
    except ImportError as error:
        raise _Unusable(f"Triton can't be imported ({error})", _INSTALL) from error
    return KernelHasher(device)


def checked_hasher(device: torch.device, make: Callable[[torch.device], Hasher] = kernel_hasher) -> Hasher:
    """What ``make`` gives if that passes the check, or else the fall-back, with a warning."""
    try:
        if answers_of(hasher := make(device)) == _ANSWERS:
            return hasher
        cause = "the kernels gave a wrong answer for known bytes"
        fix = f"{_INSTALL}. If other GPUs of this model pass, have this one tested"
    except _Unusable as error:
        cause, fix = error.args
    except Exception as error:
        # A compiler's message starts with pages of source.
        cause = f"the kernels failed to compile or run ({type(error).__name__}: {str(error).strip()[-300:]})"
        fix = f"{_INSTALL}, and give it a C compiler, Python's headers and a TRITON_CACHE_DIR that it can write"
    warnings.warn(
        f"DRACO hashes the tensors of {device} on the host, because {cause}. The results are the same, but each "
        "gradient is copied to the host and hashed there at 3 to 5 GB/s a core. With one core, a step is projected to "
        f"take about six times as long as DDP's. {fix}.",
        stacklevel=2,
    )
    return Hasher(device)


def answers_of(hasher: Hasher) -> tuple[str, ...]:
    """The digests and checksums of the known bytes. They take every kernel down each of its branches."""
    data = to_device((torch.arange(_LENGTH, device="cpu") % 251).to(torch.uint8), hasher.device)
    results: list[Tensor] = [
        *hasher.digests([[data]]),
        *hasher.digests([[], [data[1:66]], [data[3:2052]], [b"header", data[5:1024]]]),
        hasher.checksum(data),
        hasher.checksum(data[1:1000]),
    ]
    return tuple(view_of(result).hex() for result in results)
