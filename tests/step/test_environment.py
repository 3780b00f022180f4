import os

import torch

from lightning_draco.compat.patches import Patches
from lightning_draco.step.environment import make_deterministic
from tests.ranks import errors
from tests.training import train


def test_what_changes_bits_is_compared_before_the_first_step():
    def scenario(rank):
        torch.set_num_threads(2 if rank == 1 else 1)
        train()

    for error in errors(scenario, 3, nodes=3):
        assert "the number of threads is 1 on ranks 0 (node-0), 2 (node-2), but 2 on rank 1 (node-1)" in error


def test_the_flags_for_cuda_are_set_and_put_back(monkeypatch):
    def flags():
        cublas = os.environ.get("CUBLAS_WORKSPACE_CONFIG")
        return torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark, cublas

    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG", raising=False)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    patches = Patches()
    make_deterministic(patches)
    during = flags()
    patches.undo()
    assert (during, flags()) == ((True, False, ":4096:8"), (False, True, None))
