"""What the cyclic code promises: the right total, and no honest worker named."""

import numpy as np
import pytest
import torch

from lightning_draco.coding import CyclicCode
from lightning_draco.coding.cyclic import code as code_module
from lightning_draco.coding.cyclic.points import strided_points
from lightning_draco.errors import DracoError
from tests.coding.lies import (
    LONG,
    PAPER_LIES,
    SIZES,
    encode_all,
    neighbouring_liars,
    normal,
    random_liars,
    relative_error,
    trials,
)

pytestmark = pytest.mark.usefixtures("seeded_decoder")


def assert_sound(outcomes, bound):
    for outcome in outcomes:
        assert outcome.error <= bound
        assert outcome.suspects <= outcome.liars


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_unattacked_total_is_right_to_rounding(size):
    assert_sound(trials(CyclicCode(*size), 100, lies={}), 1e-6)


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_attacked_total_is_right_and_no_honest_worker_is_named(size):
    assert_sound(trials(CyclicCode(*size), 100), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [*SIZES[:-1], pytest.param(SIZES[-1], marks=pytest.mark.extra)], ids=str)
def test_no_honest_worker_is_named_in_ten_thousand_decodes(size):
    assert_sound(trials(CyclicCode(*size), 10_000 // len(SIZES), seed=1), 1e-4)


@pytest.mark.slow
def test_every_small_size():
    for num_workers in range(3, 33):
        for max_adversaries in range(1, min((num_workers - 1) // 2, 5) + 1):
            code = CyclicCode(num_workers, max_adversaries)
            assert_sound(trials(code, 40, lengths=(1, 33)), 1e-4)


@pytest.mark.parametrize("size", SIZES[:4], ids=str)
def test_the_papers_attacks_are_named_in_full(size):
    for outcome in trials(CyclicCode(*size), 100, lies=PAPER_LIES, placements=(random_liars,)):
        assert outcome.suspects == outcome.liars


@pytest.mark.parametrize("size", SIZES[:4], ids=str)
def test_float64_messages(size):
    code = CyclicCode(*size)
    assert_sound(trials(code, 20, lies={}, dtype=torch.float64), 1e-13)
    assert_sound(trials(code, 200, lengths=(1, 7, 64, 301), dtype=torch.float64), 1e-8)


def test_liars_who_cannot_be_told_from_their_neighbours_are_still_cancelled():
    outcomes = list(trials(CyclicCode(128, 5), 20, lies=PAPER_LIES, placements=(neighbouring_liars,)))
    assert any(outcome.suspects < outcome.liars for outcome in outcomes)
    assert_sound(outcomes, 1e-4)


@pytest.mark.parametrize("length", [64, LONG])
def test_a_huge_lie_does_not_hide_a_moderate_one(length, rng):
    code = CyclicCode(15, 3)
    gradients = normal(rng, 15, length)
    messages = encode_all(code, gradients)
    messages[2] *= 5e5
    messages[9] *= 1.001
    total, suspects = code.decode(messages)
    assert suspects == (2, 9)
    assert relative_error(total, gradients) < 1e-6


@pytest.mark.parametrize("lie", [1.0, 1e30, np.nan, np.inf])
@pytest.mark.parametrize("column", [0, 100, 16_383, 16_384, -1])
def test_every_column_of_a_long_message_is_checked(column, lie, rng):
    code = CyclicCode(7, 2)
    gradients = normal(rng, 7, LONG)
    messages = encode_all(code, gradients)
    messages[1] *= -100
    messages[4, column] += lie
    total, suspects = code.decode(messages)
    assert suspects == (1, 4)
    assert relative_error(total, gradients) < 1e-6


def test_liars_who_hide_in_different_blocks_are_all_named(rng):
    code = CyclicCode(15, 5)
    gradients = normal(rng, 15, 140_001)
    messages = encode_all(code, gradients)
    messages[0] *= -100
    messages[[2, 3, 8, 14], [100, 65_535, 65_536, -1]] += torch.tensor([1e30, 1.0, np.nan, 1e4])
    total, suspects = code.decode(messages)
    assert suspects == (0, 2, 3, 8, 14)
    assert relative_error(total, gradients) < 1e-6


@pytest.mark.parametrize("lie", [1.0, 1e30, np.nan])
@pytest.mark.parametrize(
    "columns", [slice(100, None, 256), slice(100, None, 1024), slice(100, 101)], ids=["all pieces", "some", "one"]
)
def test_liars_who_avoid_the_first_sample_and_hide_behind_each_other_are_all_named(columns, lie, rng):
    code = CyclicCode(15, 3)
    gradients = normal(rng, 15, 1 << 15)
    messages = encode_all(code, gradients)
    messages[0] *= -100
    messages[7, 50::256] += 1e4
    messages[9, columns] += lie
    total, suspects = code.decode(messages)
    assert suspects == (0, 7, 9)
    assert relative_error(total, gradients) < 1e-6


@pytest.mark.parametrize("lie", [1.0, 1e30, np.nan])
@pytest.mark.parametrize("num_loud", [0, 1, 2])
def test_one_liar_too_many_raises_although_no_column_has_too_many(num_loud, lie, rng):
    code = CyclicCode(15, 2)
    messages = encode_all(code, normal(rng, 15, LONG))
    for liar in range(3):
        messages[5 * liar, slice(None) if liar < num_loud else 100 + 5120 * liar] += lie
    with pytest.raises(DracoError):
        code.decode(messages)


@pytest.mark.parametrize("size", [(45, 5), (128, 5)], ids=str)
def test_neighbours_who_hide_in_one_column_are_cancelled_whatever_the_size_of_their_lie(size, rng):
    code = CyclicCode(*size)
    gradients = normal(rng, code.num_shards, LONG)
    honest = encode_all(code, gradients)
    for exponent in range(-5, 9):
        messages, liars = honest.clone(), neighbouring_liars(code, code.max_adversaries, rng)
        messages[liars, 100] += 10.0**exponent * normal(rng, len(liars))
        total, suspects = code.decode(messages)
        assert set(suspects) <= set(liars)
        assert relative_error(total, gradients) < 1e-5


@pytest.mark.parametrize("scale", [1e-36, 1e-28, 1e-20, 1e-12, 1e18, 1e34])
@pytest.mark.parametrize("length", [33, LONG])
def test_the_whole_range_of_float32(scale, length, rng):
    code = CyclicCode(9, 2)
    gradients = normal(rng, 9, length) * scale
    messages = encode_all(code, gradients)
    assert code.decode(messages).suspects == ()
    messages[3, 20] += scale
    total, suspects = code.decode(messages)
    assert suspects == (3,)
    assert relative_error(total, gradients) < 1e-6


@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 1e-43), (torch.float64, 1e-160), (torch.float64, 1e-320)])
def test_underflow_is_no_lie(dtype, scale, rng):
    code = CyclicCode(15, 3)
    gradients = normal(rng, 15, 64, dtype=dtype) * scale
    total, suspects = code.decode(encode_all(code, gradients))
    assert suspects == ()
    assert (total - gradients.sum(0)).abs().max() < 0.1 * scale


def test_shards_that_cancel_are_no_lie(rng):
    code = CyclicCode(3, 1)
    gradients = normal(rng, 3, 64)
    gradients[2] = -gradients[0] - gradients[1]
    total, suspects = code.decode(encode_all(code, gradients))
    assert suspects == ()
    assert relative_error(total, gradients) < 1e-6


def test_the_papers_points_are_not_accurate_enough(monkeypatch, rng):
    monkeypatch.setattr(code_module, "spread_points", lambda num_workers, _: strided_points(num_workers, 1))
    code = CyclicCode(45, 5)
    gradients = normal(rng, 45, 64)
    assert relative_error(code.decode(encode_all(code, gradients)).total, gradients) > 1e-4


@pytest.mark.parametrize("length", [301, LONG])
def test_a_lowered_matmul_precision_changes_nothing(length, rng):
    code = CyclicCode(15, 3)
    messages = encode_all(code, normal(rng, 15, length))
    expected = code.decode(messages).total
    previous = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            assert torch.equal(code.decode(messages).total, expected)
    finally:
        torch.set_float32_matmul_precision(previous)
