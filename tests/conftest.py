import os

# Ranks are forked from this process, which hangs if it has ever run a threaded operation.
os.environ["OMP_NUM_THREADS"] = "1"
# Nor can they use a GPU once it has called CUDA's driver, as `torch.cuda.is_available()` does without this.
os.environ["PYTORCH_NVML_BASED_CUDA_CHECK"] = "1"

import pytest
import torch

torch.set_num_threads(1)


def pytest_runtest_setup(item):
    # Counting goes through NVML, so it makes no CUDA context, which a forked rank couldn't use.
    if (mark := item.get_closest_marker("gpu")) and torch.cuda.device_count() < (needed := mark.kwargs.get("count", 1)):
        pytest.skip(f"needs {needed} CUDA GPU{'s' * (needed > 1)}, and this machine has {torch.cuda.device_count()}")


@pytest.fixture(autouse=True)
def _restore_environment():
    before = dict(os.environ)
    yield
    os.environ.clear()
    os.environ.update(before)
