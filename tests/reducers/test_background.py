"""The thread that works beside the backward pass."""

import subprocess
import sys

import pytest

# In a program of its own, since torch's pool keeps the size that it first had. Its threads show that it was remade.
FORKING = """
import os, psutil, torch
from lightning_draco.reducers.background import Background

torch.set_num_threads(5)
torch.get_num_threads()
if not os.fork():
    before = psutil.Process().num_threads()
    Background(torch.device("cpu"))
    print(psutil.Process().num_threads() - before, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.slow
def test_a_forked_rank_remakes_torchs_thread_pool_before_two_threads_can_race_to():
    assert int(subprocess.check_output([sys.executable, "-c", FORKING], timeout=100)) >= 4
