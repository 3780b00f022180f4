"""Under the repetition code, lies change no bit of the model."""

from collections import Counter

import pytest
import torch

from lightning_draco import Adversary
from lightning_draco.protocol.tally import Agreed
from lightning_draco.reducers.average import Average
from lightning_draco.reducers.flat import FlatGradients
from lightning_draco.state.auditor import Auditor
from tests.ranks import errors, run
from tests.training import Classifier, same_bits, train

ATTACKS = ["reversed_gradient", "constant", "gaussian", "bit_flip", "nan", lambda own: own + torch.rand_like(own)]
SAME = torch.ones(16, dtype=torch.uint8)  # as the checksum of any gradient
SHORT = {"max_epochs": 2, "limit_train_batches": 3}


def lies_told(adversary, steps, world_size):
    return Counter(rank for step in range(steps) for rank in adversary.liars(step, world_size))


@pytest.mark.parametrize(
    ("world_size", "s"),
    [
        (3, 1),
        pytest.param(6, 1, marks=pytest.mark.slow),
        pytest.param(7, 1, marks=pytest.mark.extra),
        pytest.param(10, 2, marks=pytest.mark.extra),
    ],
)
def test_every_attack_leaves_the_clean_bits_and_only_liars_are_named(world_size, s):
    fixed = [0, world_size - 1][:s]
    adversaries = [
        Adversary(attack, target=target, **who)
        for index, attack in enumerate(ATTACKS)
        for target in ("gradient", "protocol")
        for who in ({"ranks": fixed}, {"count": s, "seed": index})
    ]
    adversaries += [Adversary("constant", target=target, ranks=[world_size - 1]) for target in ("gradient", "protocol")]

    def scenario(rank):
        return [train(*liars, max_adversaries=s, trainer=SHORT) for liars in [[], *([each] for each in adversaries)]]

    results = run(scenario, world_size, timeout=400)
    clean, *attacked = results[0]
    assert not clean.counts
    assert not clean.lane_counts
    assert all(same_bits(result.state, clean.state) for of_rank in results for result in of_rank)
    for adversary, result in zip(adversaries, attacked, strict=True):
        if adversary._target == "gradient":
            assert result.counts == lies_told(adversary, result.steps, world_size)
            assert not result.lane_counts
        else:
            # The exchanges after the last update belong to one more step.
            assert Counter(result.counts) <= lies_told(adversary, result.steps + 1, world_size)
            assert result.counts


def test_without_a_defence_the_attack_changes_the_model():
    def scenario(rank):
        return train(max_adversaries=0).state, train(Adversary("bit_flip", {"bit": 22}), max_adversaries=0).state

    assert not same_bits(*run(scenario, 2)[0])


def believe_lane_zero(monkeypatch):
    """Turn off the vote on each lane's result, and the audits that would make up for it."""
    monkeypatch.setattr("lightning_draco.protocol.lanes.tally", lambda votes, quorum: Agreed(next(iter(votes))))
    for name in ("audit", "check"):
        monkeypatch.setattr(Auditor, name, lambda self, **_: None)


@pytest.mark.parametrize(("world_size", "liar"), [(3, 0), (6, 1)])
def test_without_the_vote_a_wrong_gradient_leads_every_honest_rank_astray(monkeypatch, world_size, liar):
    def scenario(rank):
        clean = train(model=Classifier(), trainer=SHORT)
        believe_lane_zero(monkeypatch)
        unattacked = train(model=Classifier(), trainer=SHORT)
        return clean.state, unattacked.state, train(Adversary(ranks=[liar]), model=Classifier(), trainer=SHORT).state

    for clean, unattacked, attacked in run(scenario, world_size):
        assert same_bits(unattacked, clean)
        assert not same_bits(attacked, clean)


def test_without_the_vote_a_wrong_sum_reaches_every_honest_rank(monkeypatch):
    def scenario(rank):
        clean = train(trainer=SHORT)
        believe_lane_zero(monkeypatch)
        monkeypatch.setattr("lightning_draco.callbacks.sabotage.Sabotage._can_be_outvoted", lambda self, key: False)
        last_step = Adversary(ranks=[1], target="protocol", start_step=clean.steps - 1)
        return clean.state, train(last_step, trainer=SHORT).state

    assert not any(same_bits(*states) for states in run(scenario, 6))


def test_without_the_checksums_two_groups_name_nobody(monkeypatch):
    monkeypatch.setattr(Average, "_join_checksums", lambda self: SAME)
    result = run(lambda rank: train(Adversary(ranks=[1]), trainer=SHORT), 6)[0]
    assert not result.counts
    assert result.lane_counts == {0: result.steps}


def test_with_one_shard_only_an_outvoted_rank_copies_the_gradient_back(monkeypatch):
    """So the attacks above meet the same shortcut as a clean run."""
    copies, unpack = [], FlatGradients.unpack
    monkeypatch.setattr(FlatGradients, "unpack", lambda *args: (copies.append(1), unpack(*args)))
    assert [bool(count) for count in run(lambda rank: (train(Adversary(ranks=[1])), len(copies))[1], 3)] == [0, 1, 0]


# Ranks 0 and 4 of nine are in different groups and in different lanes.
TWO_LIARS = [0, 4]


@pytest.mark.slow
def test_two_liars_in_different_groups_and_lanes_are_survived_the_slow_way():
    pairs = [("reversed_gradient",) * 2, ("nan",) * 2, ("constant",) * 2, ("bit_flip", "nan")]
    cases = [[Adversary(attack, ranks=[liar]) for attack, liar in zip(pair, TWO_LIARS, strict=True)] for pair in pairs]
    results = run(lambda rank: [train(*liars, trainer=SHORT) for liars in [[], *cases]], 9)
    clean, *attacked = results[0]
    assert all(same_bits(result.state, clean.state) for of_rank in results for result in of_rank)
    for result in attacked:
        assert (result.counts, result.lane_counts) == (dict.fromkeys(TWO_LIARS, result.steps), {})


def test_without_the_slow_way_they_stop_the_job(monkeypatch):
    monkeypatch.setattr(Average, "repair", Average._start_over)
    for error in errors(lambda rank: train(Adversary(ranks=TWO_LIARS), trainer=SHORT), 9):
        assert "no 2 lanes got the same result" in error


def test_without_the_checksums_two_lanes_of_nan_outvote_the_right_one(monkeypatch):
    monkeypatch.setattr(Average, "_join_checksums", lambda self: SAME)
    for result in run(lambda rank: train(Adversary("nan", ranks=TWO_LIARS), trainer=SHORT), 9):
        assert result.state["net.0.weight"].isnan().all()
