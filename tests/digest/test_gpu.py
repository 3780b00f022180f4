"""What only a real card shows: the compiled code, streams, waits, and lengths beyond 32 bits."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from blake3 import blake3

from lightning_draco.digest.base import Hasher
from lightning_draco.digest.device import KernelHasher
from lightning_draco.digest.hashers import hasher_for
from lightning_draco.digest.payload import Payload, claim_all, view_all
from lightning_draco.digest.plans import CHUNK_BYTES, Sizes
from lightning_draco.digest.sums import word_sums
from tests.digest.support import (
    forked,
    in_several_parts,
    mismatches,
    noise,
    of_each_dtype,
    of_each_layout,
    plain_bytes,
    reference_digest,
)

GPU = torch.device("cuda", 0)
WINDOW = Sizes().window


def kernels_on(device=GPU):
    hasher = hasher_for(device)
    assert isinstance(hasher, KernelHasher), "The kernels failed their check."
    return hasher


def odd_messages(device=GPU):
    return [[each] for each in of_each_dtype(device, 3001) + of_each_layout(device)] + in_several_parts(device)


@pytest.mark.gpu
@pytest.mark.parametrize("offset", [0, 1, 2, 3, 4, 8])
def test_lengths_around_all_boundaries(offset):
    def scenario():
        hasher, data = kernels_on(), noise(2 * WINDOW + 16, GPU)[offset:]
        boundaries = [CHUNK_BYTES << power for power in range(2, 18)] + [3 << 20, 25 << 20]
        long = [boundary + step for boundary in boundaries for step in (-1, 0, 1)]
        assert mismatches(hasher, [[data[:length]] for length in [*range(4 * CHUNK_BYTES), *long]]) == []
        for length in [*range(130), *long]:
            assert mismatches(hasher, [[data[:length]]]) == []
            assert torch.equal(hasher.checksum(data[:length]).cpu(), word_sums(data[:length].cpu()))

    forked(scenario)


@pytest.mark.gpu
def test_the_kernels_and_the_fall_back_agree_on_dtypes_layouts_and_parts():
    def scenario():
        data = noise(3 * WINDOW, GPU)
        messages = [*odd_messages(), [b"header", data[::2], data[:WINDOW]]]
        assert mismatches(kernels_on(), messages) == mismatches(Hasher(GPU), messages) == []
        for tensor in of_each_dtype(GPU, 100_001) + of_each_layout(GPU):
            assert torch.equal(kernels_on().checksum(tensor), Hasher(GPU).checksum(tensor))

    forked(scenario)


@pytest.mark.gpu
def test_payloads():
    def scenario():
        messages = odd_messages()
        payloads = list(map(Payload, messages))
        claim_all(payloads)
        view_all(payloads)
        assert [each.claim.digest for each in payloads] == list(map(reference_digest, messages))
        assert [bytes(each.view) for each in payloads] == [b"".join(map(plain_bytes, parts)) for parts in messages]

    forked(scenario)


@pytest.mark.gpu
def test_more_than_4_gib():
    def scenario():
        piece, copies = noise((1 << 26) + 1), 65
        data, expected = piece.to(GPU).repeat(copies), blake3()
        for _ in range(copies):
            expected.update(piece.numpy().data)
        assert plain_bytes(kernels_on().digests([[data]])) == expected.digest()
        assert torch.equal(kernels_on().checksum(data), word_sums(data))

    forked(scenario)


@pytest.mark.gpu
def test_nothing_waits_for_the_device():
    def scenario():
        hasher, data = kernels_on(), noise(WINDOW + 1, GPU)
        messages = [*odd_messages(), [data]]
        torch.cuda.set_sync_debug_mode("error")
        hasher.digests(messages)
        hasher.checksum(data)
        with pytest.raises(RuntimeError, match="synchronizing"):
            data[0].item()

    forked(scenario)


@pytest.mark.gpu
def test_two_threads_on_their_own_streams_while_the_device_lags():
    def hash_many(stream, source):
        torch.cuda.set_device(GPU)
        with torch.cuda.stream(stream):
            # All that follows is launched, and its memory let go and taken again, before the device gets to it.
            torch.cuda._sleep(1 << 30)
            digests = []
            for turn in range(50):
                data = source + turn
                digests += kernels_on().digests([[data]]), kernels_on().digests([[bytes([turn]), data[turn::2]]])
                data.zero_()
            return torch.cat(digests).cpu()

    def scenario():
        kernels_on()
        source = noise(3 << 20, GPU)
        torch.cuda.synchronize()
        with ThreadPoolExecutor(1) as background:
            side = background.submit(hash_many, torch.cuda.Stream(GPU, priority=-1), source)
            results = hash_many(torch.cuda.current_stream(GPU), source), side.result()
        expected = b"".join(
            reference_digest([data]) + reference_digest([bytes([turn]), data[turn::2]])
            for turn in range(50)
            for data in [source.cpu() + turn]
        )
        assert [plain_bytes(result) for result in results] == [expected, expected]

    forked(scenario)


@pytest.mark.gpu(count=2)
def test_a_device_that_isn_t_the_current_one():
    def scenario():
        other = torch.device("cuda", 1)
        torch.cuda.set_device(GPU)
        assert mismatches(kernels_on(other), [*odd_messages(other), [noise(100, other), noise(200, GPU)]]) == []
        assert torch.cuda.current_device() == GPU.index

    forked(scenario)
