"""The kernels in Triton's interpreter, against the `blake3` package.

The interpreter's time goes by programs and hardly by lanes, so most tests widen a program to hold all their chunks.
"""

import numpy as np
import pytest
import torch

from lightning_draco.digest.device import KernelHasher
from lightning_draco.digest.plans import CHUNK_BYTES, Sizes
from lightning_draco.digest.sums import word_sums
from tests.digest.support import (
    CPU,
    in_several_parts,
    interpreted,
    mismatches,
    noise,
    of_each_dtype,
    of_each_layout,
)


def check(messages, **sizes):
    assert interpreted(lambda: mismatches(KernelHasher(CPU, Sizes(**sizes)), messages)) == []


def prefixes(lengths, offset=0):
    data = noise(max(lengths) + offset)
    return [[data[offset : offset + length]] for length in lengths]


def around(boundaries, reach=1):
    return [boundary + step for boundary in boundaries for step in range(-reach, reach + 1)]


def test_block_and_chunk_boundaries_dtypes_layouts_and_parts():
    tensors = of_each_dtype(CPU, 37) + of_each_layout(CPU)
    lengths = [0, 1, 2, 3, 4, 5, *around([64, 128, 960, 1024, 2048])]
    check(prefixes(lengths) + prefixes([1025], 3) + [[each] for each in tensors] + in_several_parts(CPU), lanes=128)


def test_whole_aligned_chunks_which_take_the_fast_branch():
    check(prefixes([CHUNK_BYTES, 5 * CHUNK_BYTES], offset=16))


@pytest.mark.slow
def test_every_length_up_to_a_block_beyond_the_first_chunk():
    check(prefixes(range(CHUNK_BYTES + 66)), lanes=2048)


@pytest.mark.slow
def test_every_offset():
    check([each for offset in range(17) for each in prefixes([*range(9), *around([64]), 1024], offset)], lanes=256)


@pytest.mark.slow
def test_tree_boundaries():
    chunks = [*range(2, 9), 16, 32, 64, 128, Sizes().run, 2 * Sizes().run]
    check(prefixes(around([count * CHUNK_BYTES for count in chunks])), lanes=4096)


@pytest.mark.slow
def test_trees_that_take_three_launches():
    check(prefixes([count * CHUNK_BYTES - 1 for count in (16, 17, 21)]), lanes=64, run=4)


@pytest.mark.slow
def test_messages_of_several_windows_between_short_ones():
    window = 2 * CHUNK_BYTES
    data = noise(4 * window)
    long = [b"header", data[: window - 6], data[1 : 2 * window + 1 : 2], data[5:6]]
    check([[data[:3]], [data[: window + 1]], long, [data[:70]], [b"last"]], window=window, run=2, piece=512)


@pytest.mark.slow
def test_messages_that_lie_more_than_4_gib_apart(tmp_path):
    # Only the pages that are touched take memory or disk.
    data = torch.from_numpy(np.memmap(tmp_path / "sparse", np.uint8, "w+", shape=(5 << 30,)))
    near, middle, far = data[:100], data[3 << 30 :][:101], data[-102:]
    for part in (near, middle, far):
        part.copy_(noise(len(part)))
    check([[middle], [far], [near], [near, far]])


@pytest.mark.slow
@pytest.mark.extra
def test_every_length_within_a_block_of_the_tree_boundaries():
    check(prefixes(around([count * CHUNK_BYTES for count in (2, 3, 4, 8)], reach=65)), lanes=4096)


@pytest.mark.slow
@pytest.mark.extra
def test_the_real_window_boundary():
    window = Sizes().window
    for message in prefixes(around([window])):
        check([message], lanes=window // CHUNK_BYTES // 8, run=window // CHUNK_BYTES // 2)


def checksum_mismatches(tensors, **sizes):
    hasher = KernelHasher(CPU, Sizes(**sizes))
    return [index for index, each in enumerate(tensors) if not torch.equal(hasher.checksum(each), word_sums(each))]


def test_the_checksum_is_that_of_the_fall_back():
    # A step has 32 bytes, and a program 64.
    lengths = [*range(10), *around([32, 64, 128])]
    tensors = [each for offset in (0, 3, 8) for (each,) in prefixes(lengths, offset)]
    tensors += of_each_dtype(CPU, 5) + of_each_layout(CPU)[:5]
    assert interpreted(lambda: checksum_mismatches(tensors, words=4, steps=2)) == []


@pytest.mark.slow
@pytest.mark.extra
def test_the_checksum_of_more_than_2_gib():
    data = torch.from_numpy(np.zeros((1 << 31) + (1 << 22) + 5, dtype=np.uint8))
    data[-(1 << 23) :] = noise(1 << 23)
    assert interpreted(lambda: checksum_mismatches([data], words=1 << 16, steps=4)) == []
