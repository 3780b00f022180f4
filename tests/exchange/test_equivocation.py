"""Liars who tell one peer something else, or accuse the innocent."""

from dataclasses import replace

import pytest
import pytorch_lightning as pl

from lightning_draco.exchange.payload import Claim
from lightning_draco.probes import Fault
from tests.ranks import run
from tests.training import same_bits, train

SHORT = {"max_epochs": 1, "limit_train_batches": 4}


class Meddler(pl.Callback):
    def __init__(self, ranks, forge):
        self.ranks, self.forge = ranks, forge

    def on_train_start(self, trainer, pl_module):
        if trainer.global_rank in self.ranks:
            trainer.strategy._probes.meddlers.append(
                lambda point, value, peer: self.forge(value, peer) if point == "envelope" else value
            )


def false_digest_for(*victims):
    def forge(envelope, peer):
        return replace(envelope, claim=Claim(envelope.claim.length, bytes(32))) if peer in victims else envelope

    return forge


def accuse(rank):
    return lambda envelope, peer: replace(envelope, testimony=(Fault(rank, "gradient", envelope.header.step),))


def test_fooling_some_peers_causes_no_hang_and_no_wrong_bit():
    def scenario(rank):
        audiences = [(), (0,), (4,), (1,), (4, 5)]
        return [train(Meddler([2], false_digest_for(*victims)), trainer=SHORT) for victims in audiences]

    results = run(scenario, 6)
    assert all(same_bits(result.state, results[0][0].state) for of_rank in results for result in of_rank)
    # Rank 0 names the liar on its own evidence or on that of two ranks, and not on one rank's word.
    assert [set(result.counts) for result in results[0]] == [set(), {2}, set(), set(), {2}]


@pytest.mark.parametrize(("fault_domain", "named"), [("host", set()), ("rank", {5})])
def test_all_ranks_of_one_host_count_as_one_witness(fault_domain, named):
    """Counting ranks, the host is two adversaries, one more than allowed, and does frame its victim."""
    result = run(lambda rank: train(Meddler([2, 3], accuse(5)), fault_domain=fault_domain, trainer=SHORT), 6, nodes=3)
    assert set(result[0].counts) == named
