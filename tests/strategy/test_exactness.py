"""Under the repetition code, lies change no bit of the model."""

from collections import Counter

import pytest
import torch

from lightning_draco import Adversary
from lightning_draco.exchange.peer import PeerTopology
from tests.ranks import run
from tests.training import same_bits, train

ATTACKS = ["reversed_gradient", "constant", "gaussian", "bit_flip", "nan", lambda own: own + torch.rand_like(own)]
SHORT = {"max_epochs": 2, "limit_train_batches": 3}


def lies_told(adversary, steps, world_size):
    return Counter(rank for step in range(steps) for rank in adversary.liars(step, world_size))


@pytest.mark.parametrize(("world_size", "s"), [(3, 1), (6, 1), (7, 1), (10, 2)])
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


def skip_first_vote(self):
    self._voter.forum.meet("gradient")


def test_without_the_first_vote_one_group_is_led_astray(monkeypatch):
    def scenario(rank):
        clean = train(trainer=SHORT)
        monkeypatch.setattr(PeerTopology, "_vote_on_gradient", skip_first_vote)
        monkeypatch.setattr("lightning_draco.state.auditor.Auditor._adopt", lambda self, label, value, groups: value)
        return clean.state, train(Adversary(ranks=[0]), trainer=SHORT).state

    assert not same_bits(*run(scenario, 3)[0])


def test_without_the_first_vote_two_groups_name_nobody(monkeypatch):
    monkeypatch.setattr(PeerTopology, "_vote_on_gradient", skip_first_vote)
    result = run(lambda rank: train(Adversary(ranks=[1]), trainer=SHORT), 6)[0]
    assert not result.counts
    assert result.lane_counts == {0: result.steps}


def test_without_the_second_vote_a_protocol_attack_reaches_an_honest_rank(monkeypatch):
    def scenario(rank):
        clean = train(trainer=SHORT)
        monkeypatch.setattr(PeerTopology, "_vote_on_sum", lambda self, has_sum: None)
        monkeypatch.setattr("lightning_draco.state.auditor.Auditor._adopt", lambda self, label, value, groups: value)
        last_step = Adversary(ranks=[1], target="protocol", start_step=clean.steps - 1)
        return clean.state, train(last_step, trainer=SHORT).state

    assert not same_bits(*run(scenario, 6)[0])
