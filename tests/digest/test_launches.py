"""What the hasher asks of Triton, with a stand-in for the GPU's driver. No kernel is compiled or run."""

from types import SimpleNamespace

import pytest
import torch
import triton
from triton.backends.compiler import GPUTarget

from lightning_draco.digest.device import KernelHasher, launch_options
from tests.digest.support import CPU, forked, noise


def variants_asked_for(scenario):
    """For each launch, the kernel's name, the key that Triton would compile it under, and its arguments' types."""
    launches = []

    def note(*, key, fn, compile, **_):
        launches.append((fn.name, key, frozenset(compile["signature"].values())))
        return True  # so that it stops before compiling

    def with_stand_in():
        driver = SimpleNamespace(
            get_current_device=lambda: 0,
            get_current_stream=lambda device: 0,
            get_current_target=lambda: GPUTarget("cuda", 90, 32),
        )
        triton.runtime.driver.set_active(driver)
        triton.knobs.runtime.jit_cache_hook = note
        scenario(KernelHasher(CPU))
        return launches

    return forked(with_stand_in)


def test_each_kernel_compiles_once_for_all_lengths_offsets_and_dtypes():
    def scenario(hasher):
        data = torch.empty(1 << 27, dtype=torch.uint8)
        for length in (1, 2, 16, 1024, 1 << 14, 1 << 20, len(data) - 8):
            for part in (data[:length], data[1 : length + 1], data.view(torch.float16)[1 : length // 2 + 1]):
                hasher.digests([[part]])
                hasher.digests([[b"header", part[:100]], [part]])
                hasher.checksum(part)

    variants = set(variants_asked_for(scenario))
    assert sorted(name for name, _, _ in variants) == sorted(launch_options())
    assert {types for _, _, types in variants} == {frozenset({"i64", "constexpr"})}


@pytest.mark.parametrize(
    ("messages", "names"),
    [
        ([[torch.empty(25 << 20, dtype=torch.uint8)]], ["hash_chunks", "merge_nodes", "merge_nodes"]),
        ([[b"header", noise(256)]] * 5000, ["gather_bytes", "hash_chunks", "merge_nodes"]),
        ([], []),
    ],
    ids=["a bucket", "many buffers", "nothing"],
)
def test_launches_are_few(messages, names):
    assert [name for name, _, _ in variants_asked_for(lambda hasher: hasher.digests(messages))] == names


def test_a_tensor_without_memory_is_refused_before_a_kernel_reads_it():
    class Wrapper(torch.Tensor):
        @classmethod
        def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
            raise NotImplementedError

    wrapper = torch.Tensor._make_wrapper_subclass(Wrapper, (8,), strides=(1,), storage_offset=4)
    for call in (KernelHasher(CPU).checksum, lambda tensor: KernelHasher(CPU).digests([[tensor]])):
        with pytest.raises(TypeError, match="Wrapper has no memory of its own"):
            call(wrapper)
