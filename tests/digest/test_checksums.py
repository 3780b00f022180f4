"""Both checksums notice the faults that a plain sum would miss."""

from itertools import combinations

import pytest
import torch

from lightning_draco.digest import sums
from lightning_draco.digest.base import CHECKSUM_BYTES, Hasher
from tests.digest.support import CPU, noise, of_each_layout, plain_bytes

both = pytest.mark.parametrize("checksum", [Hasher(CPU).checksum, sums.word_sums], ids=["the CPU's", "a device's"])


def assert_all_differ(checksum, tensors):
    results = {plain_bytes(checksum(tensor)) for tensor in tensors}
    assert len(results) == len(tensors)
    assert set(map(len, results)) == {CHECKSUM_BYTES}


@both
def test_each_flipped_bit_shows(checksum):
    data = noise(27)
    flips = torch.eye(len(data), dtype=torch.uint8)
    assert_all_differ(checksum, [data, *(data ^ (flip << bit) for flip in flips for bit in range(8))])


@both
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_each_pair_of_flipped_signs_and_each_swap_shows(checksum, dtype):
    values = torch.arange(1, 17, dtype=dtype)
    spoiled = []
    for pair in map(list, combinations(range(len(values)), 2)):
        negated, swapped = values.clone(), values.clone()
        negated[pair], swapped[pair] = -values[pair], values[pair[::-1]]
        spoiled += negated, swapped
    assert_all_differ(checksum, [values, -values, *spoiled])


@both
def test_zeros_of_each_length_differ(checksum):
    assert_all_differ(checksum, [torch.zeros(length, dtype=torch.uint8) for length in range(40)])


@both
def test_only_the_values_count(checksum):
    for tensor in of_each_layout(CPU):
        assert torch.equal(checksum(tensor), checksum(torch.tensor(list(plain_bytes(tensor)), dtype=torch.uint8)))


@pytest.mark.parametrize("slab_bytes", [8, 64, 1 << 20])
def test_a_device_s_checksum_follows_its_definition(monkeypatch, slab_bytes):
    def fold(word):
        return word % 2**64 ^ word % 2**64 >> 32

    monkeypatch.setattr(sums, "_SLAB_BYTES", slab_bytes)
    data, second, third = plain_bytes(noise(203)), 0, 0
    for place, start in enumerate(range(0, len(data), 8)):
        word = fold(int.from_bytes(data[start : start + 8], "little") + place * sums.PLACE + sums.seed_of(len(data)))
        word = fold(fold(word * sums.STIRS[0]) * sums.STIRS[1])
        second, third = second + word, third + fold(word * sums.STIRS[2])
    expected = b"".join((total % 2**64).to_bytes(8, "little") for total in (second, third))
    assert plain_bytes(sums.word_sums(noise(203))) == expected
