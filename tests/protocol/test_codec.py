import pickle
import random
import struct
from collections import Counter, OrderedDict
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_draco import DracoError
from lightning_draco.digest.payload import as_tensor
from lightning_draco.protocol import codec

DTYPES = [torch.float32, torch.float64, torch.bfloat16, torch.float16, torch.int64, torch.bool, torch.complex64]


def random_value(dice, depth=0):
    generator = torch.Generator().manual_seed(dice.getrandbits(32))
    shape = [dice.randint(0, 3) for _ in range(dice.randint(0, 3))]
    leaves = [
        None,
        dice.random() < 0.5,
        dice.randint(-(2**80), 2**80),
        dice.choice([-0.0, float("inf"), dice.random()]),
        "é\udcff" * dice.randint(0, 3),
        dice.randbytes(3),
        Path("a b/c"),
        torch.Size(shape),
        {1, "a"},
        np.float32(dice.random()),
        np.arange(6).reshape(2, 3).T,
        torch.randn(shape, generator=generator).to(dice.choice(DTYPES)),
        torch.randn(3, 4, generator=generator).t(),
        torch.eye(3).to_sparse(),
    ]
    if depth > 2 or dice.random() < 0.4:
        return dice.choice(leaves)
    items = [random_value(dice, depth + 1) for _ in range(dice.randint(0, 4))]
    return dice.choice([items, tuple(items), dict(enumerate(items)), OrderedDict(enumerate(items)), Counter("abb")])


def equal(first, second):
    if type(first) is not type(second):
        return False
    if isinstance(first, torch.Tensor):
        return (first.dtype, first.layout) == (second.dtype, second.layout) and first.to_dense().equal(
            second.to_dense()
        )
    if isinstance(first, np.ndarray):
        return first.dtype == second.dtype and np.array_equal(first, second)
    if isinstance(first, dict):
        return equal(list(first.items()), list(second.items()))
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(equal, first, second))
    return first == second


def test_values_come_back_equal_and_encode_to_the_same_bytes_again():
    dice = random.Random(0)
    for _ in range(500):
        value = random_value(dice)
        payload = codec.encode(value)
        decoded = codec.decode(payload.data)
        assert equal(decoded, value)
        assert codec.encode(decoded).claim == payload.claim


def test_any_bytes_give_a_value_or_a_draco_error():
    dice, outcomes = random.Random(1), Counter()
    for _ in range(500):
        original = codec.encode(random_value(dice)).data.numpy().tobytes()
        for _ in range(20):
            data = bytearray(original)
            for _ in range(dice.randint(1, 3)):
                start = dice.randrange(len(data) + 1)
                data[start : start + dice.randint(0, 2)] = dice.choice(
                    [dice.randbytes(1), b"\xff" * 8, b"", b"l", b"x"]
                )
            try:
                codec.decode(as_tensor(data))
                outcomes["value"] += 1
            except DracoError:
                outcomes["error"] += 1
    assert min(outcomes["value"], outcomes["error"]) > 500


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"l" + struct.pack("<Q", 2**60), "announces more"),
        (b"x" + struct.pack("<Q", 13) + b"torch.float32" + struct.pack("<BQ", 1, 2**50), "ends too early"),
        ((b"l" + struct.pack("<Q", 1)) * 100 + b"N", "nested more than 64"),
        (pickle.dumps(print), "unknown tag"),
        (b"NN", "left over"),
    ],
    ids=["count", "shape", "depth", "pickle", "tail"],
)
def test_limits_are_checked_before_anything_is_allocated(data, reason):
    with pytest.raises(DracoError, match=reason):
        codec.decode(as_tensor(data))


def test_the_sender_is_told_what_cannot_be_sent():
    with pytest.raises(TypeError, match="`Random` can't be sent"):
        codec.encode({"generator": random.Random()})
    cycle = []
    cycle.append(cycle)
    with pytest.raises(ValueError, match="nested more than 64"):
        codec.encode(cycle)


def test_opaque_objects_stay_the_receivers_own():
    theirs, mine = [], [object()]
    data = codec.encode({"hook": object(), "rate": 0.5}, theirs).data
    assert codec.decode(data, mine) == {"hook": mine[0], "rate": 0.5}
