"""The checksum of devices other than the CPU, in torch's own operations. Its kernel computes the same function.

The bytes are padded with zeros to 64-bit words. Each word has its place and the length added, and is then stirred by
three rounds of multiplying and folding. The checksum is the sum of all words after the second round, and that after the
third. Each round can be undone, so a change within one word always shows. A plain or a weighted sum would miss two
flipped signs, which the folds carry down to the low bits. Sums of integers wrap, and are the same in any order.

It guards no value. It only tells which rank spoiled a sum, and a malicious rank could lie about that in any case.
"""

import torch
from torch import Tensor

from lightning_draco.digest.memory import flat_bytes

# The first 63 bits of the fractions of the square roots of 2, 3, 5, 7 and 11, made odd. They fit a signed integer.
PLACE = 0x3504F333F9DE6485
LENGTH = 0x5DB3D742C265539D
STIRS = (0x1E3779B97F4A7C15, 0x52A7FA9D2F8E9B79, 0x2887293FD6F34169)

_SLAB_BYTES = 1 << 25


def seed_of(length: int) -> int:
    """What is added to each word of ``length`` bytes, so that the padding can't be mistaken for data."""
    return length * LENGTH % (1 << 63)


def word_sums(tensor: Tensor) -> Tensor:
    """The checksum's 16 bytes, on the tensor's device."""
    data = flat_bytes(tensor)
    sums = torch.zeros(2, dtype=torch.int64, device=data.device)
    for start in range(0, len(data), _SLAB_BYTES):
        slab = data[start : start + _SLAB_BYTES]
        words = torch.zeros((len(slab) + 7) // 8, dtype=torch.int64, device=data.device)
        words.view(torch.uint8)[: len(slab)].copy_(slab)
        words += torch.arange(start // 8, start // 8 + len(words), device=data.device).mul_(PLACE)
        _fold(words.add_(seed_of(len(data))))
        _fold(words.mul_(STIRS[0]))
        sums += torch.stack([_fold(words.mul_(stir)).sum() for stir in STIRS[1:]])
    return sums.view(torch.uint8)


def _fold(words: Tensor) -> Tensor:
    """``words ^= words >> 32``, as if they had no sign."""
    halves = words.view(torch.int32)
    halves[::2].bitwise_xor_(halves[1::2])
    return words
