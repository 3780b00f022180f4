"""The kernels are used only after their check, and each way to fail it leads to the host, with one warning."""

import sys
import warnings
from functools import partial

import pytest
import torch
import triton
import triton.language as tl

from lightning_draco.digest import hashers, kernels, startup
from lightning_draco.digest.base import Hasher
from lightning_draco.digest.device import KernelHasher
from lightning_draco.digest.plans import Sizes
from lightning_draco.digest.sums import word_sums
from tests.digest.support import CPU, forked, interpreted, reference_digest

GPU = torch.device("cuda", 0)


class Reference(Hasher):
    """What the kernels should do."""

    def digests(self, messages):
        return torch.tensor([list(reference_digest(parts)) for parts in messages], dtype=torch.uint8)

    def checksum(self, tensor):
        return word_sums(tensor)


def outcome(choose):
    """The class of the hasher that is chosen, and the warnings on the way."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hasher = choose()
    return type(hasher), [str(warning.message) for warning in caught if warning.category is UserWarning]


def assert_falls_back(result, cause, fix):
    kind, (warning,) = result
    assert kind is Hasher
    assert cause in warning
    assert fix in warning
    assert "GB/s" in warning
    assert "times as long as DDP's" in warning


def test_the_known_digests_are_the_blake3_package_s():
    assert outcome(lambda: startup.checked_hasher(CPU, Reference)) == (Reference, [])


@pytest.mark.parametrize("method", ["digests", "checksum"])
def test_one_wrong_bit_leads_to_the_fall_back(monkeypatch, method):
    def spoiled(self, argument):
        result = right(self, argument)
        result.view(-1)[-1] ^= 1
        return result

    right = getattr(Reference, method)
    monkeypatch.setattr(Reference, method, spoiled)
    assert_falls_back(outcome(lambda: startup.checked_hasher(CPU, Reference)), "wrong answer", "have this one tested")


@pytest.mark.slow
def test_the_kernels_pass_with_their_real_sizes():
    assert interpreted(lambda: outcome(lambda: startup.checked_hasher(CPU, KernelHasher))) == (KernelHasher, [])


@triton.jit
def first_input_only(v0, v1, v2, v3, v4, v5, v6, v7, block, counter, length, flags, LANES: tl.constexpr):
    return v0 ^ tl.sum(block, 1), v1, v2, v3, v4, v5, v6, v7


def test_a_broken_kernel_leads_to_the_fall_back():
    def scenario():
        kernels.compress = first_input_only
        return outcome(lambda: startup.checked_hasher(CPU, partial(KernelHasher, sizes=Sizes(lanes=512))))

    assert_falls_back(interpreted(scenario), "wrong answer", "have this one tested")


def test_a_kernel_that_can_t_be_launched_leads_to_the_fall_back():
    def refuse(*args, **kwargs):
        raise RuntimeError("source\n" * 1000 + "Failed to find C compiler.")

    def scenario():
        kernels.hash_chunks.run = refuse
        return outcome(lambda: startup.checked_hasher(CPU, KernelHasher))

    result = forked(scenario)
    assert_falls_back(result, "Failed to find C compiler.", "TRITON_CACHE_DIR")
    assert len(result[1][0]) < 1000


def test_without_triton_a_device_warns_once(monkeypatch):
    monkeypatch.setattr(hashers, "_hashers", {})
    monkeypatch.setitem(sys.modules, "triton", None)
    for name in ("device", "kernels", "compression"):
        monkeypatch.delitem(sys.modules, f"lightning_draco.digest.{name}")
        monkeypatch.delattr(f"lightning_draco.digest.{name}")
    result = outcome(lambda: [hashers.hasher_for(GPU) for _ in range(3)][-1])
    assert_falls_back(result, "Triton can't be imported", "Install torch's CUDA build")


def test_the_interpreter_is_kept_away_from_a_gpu_s_addresses(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    assert_falls_back(outcome(lambda: startup.checked_hasher(GPU)), "interpret", "Unset TRITON_INTERPRET")


def test_another_kind_of_device_falls_back():
    assert_falls_back(outcome(lambda: startup.checked_hasher(torch.device("mps", 0))), "only on CUDA", "Train on")


def test_the_cpu_needs_no_check_and_no_warning(monkeypatch):
    monkeypatch.setattr(hashers, "_hashers", {})
    assert outcome(lambda: hashers.hasher_for(CPU)) == (Hasher, [])
