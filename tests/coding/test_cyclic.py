"""The cyclic code's allocation, encoder, overflow rule and randomness."""

import math
import random

import numpy as np
import pytest
import torch

from lightning_draco.coding import CyclicCode
from lightning_draco.coding.cyclic import combination, projection
from lightning_draco.errors import DracoError
from tests.coding.lies import LONG, encode_all, normal, relative_error


def test_a_worker_holds_consecutive_shards_from_its_own():
    code = CyclicCode(7, 1)
    assert code.num_shards == 7
    assert [code.shards(0), code.shards(6)] == [(0, 1, 2), (6, 0, 1)]


@pytest.mark.parametrize("size", [(1, 0), (2, 0), (6, 0), (3, 1), (4, 1), (6, 1), (12, 2)], ids=str)
@pytest.mark.parametrize("length", [1, 2, 3, 9, LONG])
def test_any_size_and_length(size, length, rng, seeded_decoder):
    code = CyclicCode(*size)
    gradients = normal(rng, code.num_shards, length)
    messages = encode_all(code, gradients)
    assert messages.shape[1] == code.message_length(length) == length + length % 2
    messages[: code.max_adversaries] = -100
    total, suspects = code.decode(messages)
    assert suspects == tuple(range(code.max_adversaries))
    assert relative_error(total, gradients) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_encoded_in_float32(dtype, rng):
    code = CyclicCode(7, 1)
    gradients = (1e4 * normal(rng, 7, 33)).to(dtype)
    messages = encode_all(code, gradients)
    assert messages.dtype == torch.float32
    assert torch.equal(messages, encode_all(code, gradients.float()))


@pytest.mark.parametrize("length", [1, 64, LONG])
def test_zeros_decode_to_zeros(length):
    code = CyclicCode(15, 3)
    messages = encode_all(code, torch.zeros(15, length))
    total, suspects = code.decode(messages)
    assert (total.any(), suspects) == (False, ())
    messages[[1, 8]] = 1e-20
    total, suspects = code.decode(messages)
    assert (total.any(), suspects) == (False, (1, 8))


def test_the_encoder_accumulates_from_a_reused_buffer(rng, seeded_decoder):
    code = CyclicCode(7, 2)
    terms = normal(rng, 3, 7, 70_001)
    buffer = torch.empty(70_001)
    messages = []
    for worker in range(7):
        encoder = code.encoder(worker)
        for gradients in terms:
            for shard in reversed(code.shards(worker)):
                encoder.add(shard, buffer.copy_(gradients[shard]))
        buffer.fill_(math.nan)
        messages.append(encoder.finish())
    total, suspects = code.decode(torch.stack(messages))
    assert suspects == ()
    assert relative_error(total, terms.flatten(0, 1)) < 1e-6


def test_a_finished_encoder_starts_afresh():
    encoder = CyclicCode(1, 0).encoder(0)
    encoder.add(0, torch.ones(2, dtype=torch.float64))
    first = encoder.finish()
    encoder.add(0, torch.full((2,), 5.0, dtype=torch.float64))
    assert (first.tolist(), encoder.finish().tolist()) == ([1, 1], [5, 5])


def test_encoder_misuse():
    encoder = CyclicCode(5, 1).encoder(4)
    with pytest.raises(ValueError, match=r"\[4, 0, 1\], not shard 2"):
        encoder.add(2, torch.ones(4))
    with pytest.raises(ValueError, match="must be flat"):
        encoder.add(4, torch.ones(2, 2))
    encoder.add(4, torch.ones(4))
    for other in (torch.ones(3), torch.ones(4, dtype=torch.float64)):
        with pytest.raises(ValueError, match="must agree in length, type and device"):
            encoder.add(0, other)
    with pytest.raises(ValueError, match=r"lacks the shards \[0, 1\]"):
        encoder.finish()


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, 1e38])
@pytest.mark.parametrize("length", [9, LONG])
def test_an_honest_overflow_is_handed_on_and_names_nobody(value, length, rng):
    code = CyclicCode(15, 3)
    gradients = normal(rng, 15, length)
    gradients[4, 5] = value
    messages = encode_all(code, gradients)
    holders = [worker for worker in range(15) if 4 in code.shards(worker)]
    assert messages.isnan().all(1).nonzero().flatten().tolist() == holders
    messages[holders[:3]] = 0  # Liars can't cover it up.
    total, suspects = code.decode(messages)
    assert total.isnan().all()
    assert suspects == ()


def test_an_overflow_by_accumulation_belongs_to_the_shard():
    code = CyclicCode(3, 1)
    encoder = code.encoder(0)
    for shard in code.shards(0):
        encoder.add(shard, torch.ones(2))
    for sign in (1, -1, 1, -1):
        encoder.add(1, torch.full((2,), sign * 3e37))
    assert encoder.finish().isnan().all()


def test_non_finite_messages_that_no_shard_explains_raise(rng):
    code = CyclicCode(15, 1)
    messages = encode_all(code, normal(rng, 15, 8))
    messages[[0, 7]] = math.nan
    with pytest.raises(DracoError, match=r"\[0, 7\] are not finite"):
        code.decode(messages)


@pytest.mark.parametrize("size", [(3, 1), (15, 3), (45, 5)], ids=str)
@pytest.mark.parametrize("length", [64, LONG])
def test_one_liar_too_many_raises(size, length, rng, seeded_decoder):
    code = CyclicCode(*size)
    honest = encode_all(code, normal(rng, code.num_shards, length))
    for _ in range(5):
        messages = honest.clone()
        liars = rng.choice(code.num_workers, code.max_adversaries + 1, replace=False).tolist()
        messages[liars] += 100 * normal(rng, len(liars), honest.shape[1])
        with pytest.raises(DracoError, match="liars can't explain"):
            code.decode(messages)


def test_a_lie_that_is_left_after_the_last_erasure_raises(rng, seeded_decoder):
    code = CyclicCode(7, 2)
    messages = encode_all(code, normal(rng, 7, 64))
    messages[[0, 3]] = math.nan
    messages[5] *= 1.01
    with pytest.raises(DracoError, match=r"even without the workers \[0, 3\]"):
        code.decode(messages)


@pytest.mark.parametrize("length", [301, LONG])
def test_an_unattacked_total_repeats_bit_for_bit(length, rng):
    messages = encode_all(CyclicCode(15, 3), normal(rng, 15, length))
    first, *others = (CyclicCode(15, 3).decode(messages.clone()).total for _ in range(5))
    assert all(torch.equal(first, other) for other in others)


def test_the_total_does_not_depend_on_whether_the_quick_check_passes(monkeypatch, rng):
    code = CyclicCode(15, 3)
    messages = encode_all(code, normal(rng, 15, LONG))
    expected = code.decode(messages).total
    monkeypatch.setattr(combination, "_CHECK_TOLERANCE", 1e-12)
    assert torch.equal(code.decode(messages).total, expected)


def test_projections_follow_no_global_seed_and_leave_it_alone(rng):
    code = CyclicCode(7, 2)
    messages = encode_all(code, normal(rng, 7, LONG))

    def global_draws():
        return torch.rand(1).item(), np.random.rand(), random.random()

    def after_seeding(function):
        torch.manual_seed(0)
        np.random.seed(0)
        random.seed(0)
        return function(messages), global_draws()

    (first, _), (second, _) = (after_seeding(projection.project)[0] for _ in range(2))
    assert not np.allclose(first, second)
    assert after_seeding(code.decode)[1] == after_seeding(len)[1]


def test_messages_that_encode_cannot_have_made():
    code = CyclicCode(3, 1)
    with pytest.raises(ValueError, match="even number of columns"):
        code.decode(torch.zeros(3, 5))
    with pytest.raises(TypeError, match="float32 or float64"):
        code.decode(torch.zeros(3, 4, dtype=torch.float16))
