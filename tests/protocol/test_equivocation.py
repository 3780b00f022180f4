"""Liars who tell one peer something else, or accuse the innocent, in real jobs."""

from dataclasses import replace

import pytest
import pytorch_lightning as pl

from lightning_draco.protocol.messages import Fault
from lightning_draco.protocol.signals import Signal
from tests.ranks import launch, run
from tests.training import Classifier, loader, same_bits, train
from tests.wire import Forger, HeaderForger, changed, runtime_of

SHORT = {"max_epochs": 1, "limit_train_batches": 4}


def false_digest_for(*victims):
    def forge(peer, key, ballot, frame):
        return [changed(frame, own=ballot.own._replace(digest=bytes(32))) if peer in victims else frame]

    return forge


@pytest.mark.slow
def test_fooling_some_peers_causes_no_hang_and_no_wrong_bit():
    """Rank 2 votes with ranks 0 and 4, and rank 3 with ranks 1 and 5."""

    def scenario(rank):
        cases = [(2, ()), (2, (0,)), (2, (4,)), (3, (1,)), (3, (1, 5))]
        return [train(Forger([liar], false_digest_for(*victims)), trainer=SHORT) for liar, victims in cases]

    results = run(scenario, 6)
    assert all(same_bits(result.state, results[0][0].state) for of_rank in results for result in of_rank)
    # Rank 0 names the liar on its own evidence or on that of two lanes, and not on one rank's word.
    assert [set(result.counts) for result in results[0]] == [set(), {2}, set(), set(), {3}]


def accuse(victim):
    return lambda peer, key, ballot, frame: [changed(frame, testimony=(Fault(victim, "gradient", key.step),))]


def accuse_in_the_lane(victim):
    return lambda key, ballot: (key, replace(ballot, testimony=(Fault(victim, "gradient", key.step),)))


@pytest.mark.parametrize(("accusers", "named"), [([2, 3], set()), ([2, 5], {1})], ids=["one host", "two hosts"])
def test_all_ranks_of_one_host_count_as_one_witness(accusers, named):
    """Two hosts are one more than allowed, and do frame their victim."""
    liars = Forger(accusers, accuse(1)), HeaderForger(accusers, accuse_in_the_lane(1))
    assert set(run(lambda rank: train(*liars, trainer=SHORT), 6, nodes=3)[0].counts) == named


def test_a_stale_header_spoils_its_own_lane_and_stops_nothing():
    stale = HeaderForger([3], lambda key, ballot: (key._replace(step=key.step - 1), ballot))
    results = run(lambda rank: [train(*liars, trainer=SHORT) for liars in ([], [stale])], 6)
    assert all(same_bits(attacked.state, results[0][0].state) for _, attacked in results)
    assert (results[0][1].counts, set(results[0][1].lane_counts)) == ({}, {1})


class Steps(pl.Callback):
    def on_train_batch_end(self, trainer, *_):
        self.taken = trainer.global_step

    def on_exception(self, trainer, *_):
        assert not runtime_of(trainer).faults._proven


def flag_for(victim, signal, steps):
    def forge(peer, key, ballot, frame):
        is_told = peer == victim and key.step in steps and key.purpose.startswith("gradient")
        return [changed(frame, signals=ballot.signals | signal) if is_told else frame]

    return forge


@pytest.mark.parametrize(("world_size", "liar", "victim"), [(3, 1, 2), (7, 3, 5)])
def test_word_of_sigterm_to_one_peer_stops_all_ranks_together_and_blames_nobody(world_size, liar, victim):
    def scenario(rank):
        steps = Steps()
        with pytest.raises(SystemExit):
            train(Forger([liar], flag_for(victim, Signal.TERMINATE, [1])), steps, model=Classifier(), data=loader())
        return steps.taken

    # The victim finds after the second batch that it is alone, and tells the others in the third.
    assert run(scenario, world_size) == [3] * world_size


def test_without_asking_its_peers_the_victim_would_stop_alone(monkeypatch):
    monkeypatch.setattr("lightning_draco.protocol.peer.PeerCollectives.common_signals", lambda self, key, heard: heard)
    outcomes = launch(lambda rank: train(Forger([1], flag_for(2, Signal.TERMINATE, [1]))), 3)
    assert "out of step" in outcomes[2].error


def test_word_of_a_requeue_outside_slurm_is_ignored():
    liar = Forger([1], flag_for(2, Signal.REQUEUE, range(4)))
    results = run(lambda rank: [train(*liars, trainer=SHORT) for liars in ([], [liar])], 3)
    for _, attacked in results:
        assert same_bits(attacked.state, results[0][0].state)
        assert not attacked.counts
