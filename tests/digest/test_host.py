"""Digests on the host, and the bytes that they are taken of."""

import pytest
import torch
from blake3 import blake3

from lightning_draco.digest import host
from lightning_draco.digest.base import Hasher
from lightning_draco.digest.downloads import Download
from lightning_draco.digest.memory import allocate, slabs
from lightning_draco.digest.payload import Claim, Payload
from tests.digest.support import (
    CPU,
    in_several_parts,
    mismatches,
    noise,
    of_each_dtype,
    of_each_layout,
    plain_bytes,
    reference_digest,
)

MIB = 1 << 20
MESSAGES = [[each] for each in of_each_dtype(CPU, 37) + of_each_layout(CPU)] + in_several_parts(CPU)


@pytest.fixture
def threads(monkeypatch):
    """How many threads each digest was allowed."""
    allowed = []

    def counting(max_threads):
        allowed.append(max_threads)
        return blake3(max_threads=max_threads)

    monkeypatch.setattr(host, "blake3", counting)
    monkeypatch.setattr(host, "_cores", 1)
    return allowed


@pytest.mark.parametrize("cores", [1, 2, 3, 8])
def test_any_number_of_cores_gives_the_same_digests(threads, cores):
    data = noise(8 * MIB + 3)
    assert host.use_cores(cores) == 1
    assert mismatches(Hasher(CPU), [[data], [data[3:]], [data[: 3 * MIB + 1], data[::2]]]) == []
    assert threads == [cores, cores, min(cores, 3)]


def test_small_parts_start_no_threads(threads):
    host.use_cores(8)
    assert mismatches(Hasher(CPU), [[noise(MIB)], list(noise(4 * MIB).split(4096))]) == []
    assert threads == [1, 1]


def test_no_cores_is_refused():
    with pytest.raises(ValueError, match="at least one core"):
        host.use_cores(0)


@pytest.mark.parametrize("slab_bytes", [16, 100, MIB])
def test_dtypes_layouts_and_parts_in_slabs_of_any_size(monkeypatch, slab_bytes):
    monkeypatch.setattr(host, "_SLAB_BYTES", slab_bytes)
    assert mismatches(Hasher(CPU), MESSAGES) == []


def test_no_messages_have_no_digests():
    assert Hasher(CPU).digests([]).shape == (0, 32)


def test_a_payload_s_claim_is_that_of_its_view():
    for parts in MESSAGES:
        payload, joined = Payload(parts), b"".join(map(plain_bytes, parts))
        assert payload.claim == Claim(len(joined), reference_digest(parts))
        assert bytes(payload.view) == joined


@pytest.mark.parametrize("limit", [4, 50, 1000])
def test_slabs_keep_to_their_limit(limit):
    tensor = torch.arange(120.0).view(2, 3, 20).transpose(0, 2)
    assert max(slab.nbytes for slab in slabs(tensor, limit)) <= limit
    assert b"".join(map(plain_bytes, slabs(tensor, limit))) == plain_bytes(tensor)


@pytest.mark.parametrize("limit", [16, 300, MIB])
def test_a_download_fills_each_target(limit):
    tensors, download = of_each_dtype(CPU, 37) + of_each_layout(CPU), Download(limit)
    targets = [allocate(tensor.nbytes) for tensor in tensors]
    for tensor, target in zip(tensors, targets, strict=True):
        download.add(tensor, target)
    download.finish()
    assert list(map(bytes, targets)) == list(map(plain_bytes, tensors))
