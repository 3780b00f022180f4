"""A checksum that notices any flipped bit, sign or swap, at a tenth of BLAKE3's cost.

It guards no value. It only tells which rank spoiled a sum, and a malicious rank could lie about that in any case.
"""

from torch import Tensor
from xxhash import xxh3_128_digest

from lightning_draco.digest.payload import Claim, view_of


def checksum(tensor: Tensor) -> Claim:
    """A claim that can be compared, but that no bytes are fetched for."""
    view = view_of(tensor)
    return Claim(len(view), xxh3_128_digest(view).ljust(32, b"\0"))
