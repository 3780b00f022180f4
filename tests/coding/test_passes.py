"""Which library does the arithmetic of a pass over long vectors, and in which type."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_draco.coding import CyclicCode, RepetitionCode
from lightning_draco.coding.aggregators import AGGREGATORS, geometric_median, gram, make_aggregator
from tests.coding.lies import encode_all, normal

NUM_ROWS = 9
CYCLIC = CyclicCode(NUM_ROWS, 2)
# The exact vote is left out: it compares in NumPy, which takes no threads for that.
PASSES = {
    "decode": CYCLIC.decode,
    "encode": lambda rows: CYCLIC.encode(0, rows[: CYCLIC.redundancy]),
    "median vote": RepetitionCode(NUM_ROWS, 2, vote="median").decode,
    **{name: make_aggregator(name, num_vectors=NUM_ROWS, max_adversaries=2) for name in AGGREGATORS},
}
CASES = {
    **{name: (function, slice(None), torch.float32) for name, function in PASSES.items()},
    "decode, hidden lie": (CYCLIC.decode, slice(-1, None), torch.float32),
    "decode, second sample": (CYCLIC.decode, slice(100, None, 256), torch.float32),
    "decode, float64": (CYCLIC.decode, slice(None), torch.float64),
}
every_case = pytest.mark.parametrize(("function", "lying_columns", "dtype"), CASES.values(), ids=CASES)
pytestmark = pytest.mark.usefixtures("seeded_decoder")


def attacked(rng, length, lying_columns, dtype):
    messages = encode_all(CYCLIC, normal(rng, NUM_ROWS, 1024, dtype=dtype)).repeat(1, length // 1024)
    messages[4, lying_columns] += 100
    return messages


class Operations(TorchDispatchMode):
    """Records torch's operations, and the types of its products."""

    def __init__(self):
        super().__init__()
        self.count = 0
        self.product_types = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += 1
        if func.overloadpacket.__name__.rstrip("_") in ("mm", "addmm", "bmm", "baddbmm", "mv", "addmv", "dot"):
            self.product_types.add(args[0].dtype)
        return func(*args, **(kwargs or {}))


@every_case
def test_numpy_is_handed_no_blocks(function, lying_columns, dtype, monkeypatch, rng):
    """Two thread pools starve each other if they take turns on every block."""
    handed, to_numpy = [], torch.Tensor.numpy
    monkeypatch.setattr(torch.Tensor, "numpy", lambda self, **kw: handed.append(self.shape) or to_numpy(self, **kw))
    counts = []
    for length in (1 << 16, 1 << 18):
        messages = attacked(rng, length, lying_columns, dtype)
        handed.clear()
        function(messages)
        counts.append(len(handed))
    assert counts[0] == counts[1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16, torch.float64], ids=str)
def test_the_gram_pass_leaves_torch_out_and_agrees_with_a_devices(dtype, rng):
    vectors = normal(rng, 5, 200_002).to(dtype)[:, ::2]
    with Operations() as operations:
        on_host = gram.centred_gram(vectors, np.arange(5), 3, torch.float64)
    assert operations.count < 5
    np.testing.assert_allclose(on_host, gram._device_gram(vectors, 3), rtol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("length", [5002, 50_002])
def test_the_geometric_median_does_not_depend_on_torchs_threads(length, dtype, rng):
    vectors = normal(rng, 15, length, dtype=dtype)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(geometric_median(vectors))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


@every_case
def test_no_product_is_one_whose_precision_a_script_can_lower(function, lying_columns, dtype, rng):
    """Only some processors obey `set_float32_matmul_precision`, so on the others no result would show the mistake."""
    messages = attacked(rng, 1 << 14, lying_columns, dtype)
    with Operations() as operations:
        function(messages)
    assert operations.product_types <= {torch.complex64, torch.complex128, torch.float64}
    assert operations.product_types or function != CYCLIC.decode
