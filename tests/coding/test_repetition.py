"""The repetition code's layout and its two votes."""

import itertools
import math
from collections import Counter

import pytest
import torch

from lightning_draco.coding import RepetitionCode
from lightning_draco.errors import DracoError
from tests.coding.lies import LIES, PAPER_LIES, encode_all, normal


def same_bits(first, second):
    return torch.equal(first.view(torch.uint8), second.view(torch.uint8))


def test_default_layout():
    code = RepetitionCode(8, 1)
    assert code.num_shards == 2
    assert [code.shards(worker) for worker in range(8)] == [(0,), (1,)] * 4
    assert (code.groups, code.spares) == (((0, 2, 4), (1, 3, 5)), ((6,), (7,)))


def test_custom_layout(rng):
    code = RepetitionCode(7, 1, groups=[[6, 5, 4], [1, 2, 3]], spares=[[], [0]])
    gradients = normal(rng, 2, 5)
    messages = encode_all(code, gradients)
    assert torch.equal(messages, gradients[[1, 1, 1, 1, 0, 0, 0]])
    messages[[6, 0]] = 7
    winners, suspects = code.winners(messages)
    assert torch.equal(torch.stack(winners), gradients)
    assert suspects == (0, 6)


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"vote": "mode"}, ValueError, "`vote` must be one of"),
        ({"tolerance": -1}, ValueError, "`tolerance` must be finite"),
        ({"tolerance": math.nan}, ValueError, "`tolerance` must be finite"),
        ({"tolerance": "1"}, TypeError, "`tolerance` must be a number"),
        ({"spares": [[3]]}, ValueError, "without `groups`"),
        ({"groups": []}, ValueError, "must list 3 workers"),
        ({"groups": [[0, 1, 2, 3]]}, ValueError, "must list 3 workers"),
        ({"groups": [0, 1, 2]}, TypeError, "one sequence of workers"),
        ({"groups": [[0, 1, 2]]}, ValueError, r"miss or repeat \[3\]"),
        ({"groups": [[0, 1, 1]], "spares": [[3]]}, ValueError, r"miss or repeat \[1, 2\]"),
        ({"groups": [[0, 1, 4]]}, ValueError, "from 0 to 3"),
        ({"groups": [[0, 1, 2]], "spares": [[3], []]}, ValueError, "each of the 1 groups"),
    ],
)
def test_bad_options(options, error, match):
    with pytest.raises(error, match=match):
        RepetitionCode(4, 1, **options)


def test_the_vote_agrees_with_counting_on_every_pattern():
    code = RepetitionCode(5, 2)
    for values in itertools.product([1.0, 2.0, 3.0], repeat=5):
        messages = torch.tensor(values)[:, None]
        ((commonest, count),) = Counter(values).most_common(1)
        if count < 3:
            with pytest.raises(DracoError, match=r"No 3 of the workers \[0, 1, 2, 3, 4\].*shard 0"):
                code.decode(messages)
        else:
            total, suspects = code.decode(messages)
            assert total.item() == commonest
            assert suspects == tuple(worker for worker in range(5) if values[worker] != commonest)


@pytest.mark.parametrize("vote", ["exact", "median"])
@pytest.mark.parametrize("size", [(3, 1), (11, 1), (15, 3), (45, 5)], ids=str)
def test_the_total_keeps_its_bits_under_every_lie(size, vote, rng):
    code = RepetitionCode(*size, vote=vote)
    gradients = normal(rng, code.num_shards, 33)
    honest = encode_all(code, gradients)
    in_shard_order = sum(gradients[1:], gradients[0])
    for lie in LIES.values():
        messages = honest.clone()
        liars = sorted(rng.choice(code.num_workers, code.max_adversaries, replace=False).tolist())
        messages[liars] = lie(honest[liars].double(), 1.0, rng).float()
        total, suspects = code.decode(messages)
        assert same_bits(total, in_shard_order)
        changed = tuple(worker for worker in liars if not same_bits(messages[worker], honest[worker]))
        assert suspects == changed if vote == "exact" else set(suspects) <= set(changed)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_the_vote_compares_bits(dtype):
    messages = torch.tensor([[math.nan, -0.0, 1], [math.nan, 0.0, 1], [math.nan, 0.0, 1]], dtype=dtype)
    total, suspects = RepetitionCode(3, 1).decode(messages)
    assert same_bits(total, messages[1])
    assert suspects == (0,)


def test_a_majority_must_hold_from_end_to_end_of_a_long_message():
    code = RepetitionCode(4, 1)
    messages = torch.ones(4, 1_100_001)
    messages[[0, 3], -1] = 2
    assert code.decode(messages).suspects == (0, 3)
    messages[1, 0] = 2
    with pytest.raises(DracoError, match="No 2 of the workers"):
        code.decode(messages)


@pytest.mark.parametrize("vote", ["exact", "median"])
def test_spares_are_checked_but_have_no_vote(vote):
    total, suspects = RepetitionCode(5, 1, vote=vote).decode(torch.tensor([[9.0], [1], [1], [9], [9]]))
    assert (total.item(), suspects) == (1, (0, 3, 4))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("lie", [None, *PAPER_LIES])
def test_the_median_vote_names_the_papers_attacks_and_not_last_bit_noise(lie, dtype, rng):
    code = RepetitionCode(16, 2, vote="median")
    gradients = normal(rng, 3, 20_001)
    noise = torch.finfo(dtype).eps * torch.from_numpy(rng.integers(-2, 3, (16, 20_001)))
    messages = (encode_all(code, gradients) * (1 + noise)).to(dtype)
    with pytest.raises(DracoError, match='vote="median"'):
        RepetitionCode(16, 2).decode(messages)
    liars = [] if lie is None else [0, 3]
    if lie is not None:
        messages[liars] = PAPER_LIES[lie](messages[liars], 1.0, rng)
    winners, suspects = code.winners(messages)
    assert list(suspects) == liars
    torch.testing.assert_close(torch.stack(winners).float(), gradients, rtol=3 * torch.finfo(dtype).eps, atol=0)


def test_the_median_vote_names_by_its_tolerance():
    messages = torch.tensor([[3, 4], [3, 4], [3, 4.6]])
    assert RepetitionCode(3, 1, vote="median").decode(messages).suspects == (2,)
    assert RepetitionCode(3, 1, vote="median", tolerance=0.13).decode(messages).suspects == ()


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_the_median_vote_tells_an_overflow_from_a_lie(value):
    code = RepetitionCode(5, 2, vote="median")
    messages = torch.ones(5, 3)
    messages[[0, 3], 1] = value
    total, suspects = code.decode(messages)
    assert (total.tolist(), suspects) == ([1, 1, 1], (0, 3))
    messages[4, 1] = value
    total, suspects = code.decode(messages)
    assert (total.isfinite().tolist(), suspects) == ([True, False, True], ())
