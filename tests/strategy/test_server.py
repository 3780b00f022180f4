"""The server topology: both codes, the baselines, and the median vote."""

import pytest
import pytorch_lightning as pl
import torch

from lightning_draco import Adversary
from tests.ranks import errors, run
from tests.strategy.test_exactness import lies_told
from tests.training import Classifier, distance, loader, same_bits, train, train_ddp
from tests.wire import runtime_of

PAPER_ATTACKS = ("reversed_gradient", "constant")


def plain(*callbacks, **strategy):
    """A run with no randomness but the shuffle, which is DDP's."""
    return train(*callbacks, model=Classifier(), data=loader(), **strategy)


@pytest.mark.slow
@pytest.mark.parametrize(("world_size", "s"), [(4, 1), (5, 2)])
def test_the_cyclic_code_ends_where_ddp_does(world_size, s):
    adversaries = [Adversary(attack, count=s) for attack in PAPER_ATTACKS]
    adversaries += [Adversary(attack, count=s) for attack in ("nan", "gaussian", "alie", "inner_product")]
    adversaries += [Adversary("bit_flip", {"bit": 29}, ranks=[0]), Adversary(ranks=[1], target="protocol")]

    def scenario(rank):
        results = [plain(adversary, code="cyclic", max_adversaries=s) for adversary in adversaries]
        undefended = plain(adversaries[0], code="cyclic", max_adversaries=0)
        return results, undefended, train_ddp(model=Classifier(), data=loader())

    ranks = run(scenario, world_size)
    results, undefended, ddp = ranks[0]
    worst = max(distance(result.state, ddp) for result in results)
    print(f"worst distance from DDP: {worst:.1e}")
    assert worst < 1e-4
    assert distance(undefended.state, ddp) > 1
    for index, (adversary, result) in enumerate(zip(adversaries, results, strict=True)):
        assert all(same_bits(other[0][index].state, result.state) for other in ranks)
        told = lies_told(adversary, result.steps, world_size)
        assert result.counts == told if index < len(PAPER_ATTACKS) else set(result.counts) <= set(told)


@pytest.mark.slow
def test_the_repetition_code_gives_the_clean_bits_on_both_topologies():
    adversaries = [
        Adversary("constant"),
        Adversary("bit_flip", ranks=[0]),
        Adversary("alie"),
        Adversary("inner_product"),
    ]

    def scenario(rank):
        short = {"limit_train_batches": 3}
        cases = [[], *([adversary] for adversary in adversaries), [Adversary(target="protocol")]]
        return [[train(*case, topology=topology, trainer=short) for case in cases] for topology in ("server", "peer")]

    ranks = run(scenario, 7)
    for topology, (clean, *attacked) in enumerate(ranks[0]):
        assert all(same_bits(result.state, clean.state) for of_rank in ranks for result in of_rank[topology])
        assert not clean.counts
        for adversary, result in zip(adversaries, attacked, strict=False):
            assert result.counts == lies_told(adversary, result.steps, 7)
    assert distance(ranks[0][0][0].state, ranks[0][1][0].state) < 1e-6


class Recorder(pl.Callback):
    """Keeps this rank's own first gradient, and what the strategy made of it."""

    def on_train_start(self, trainer, pl_module):
        runtime_of(trainer).patches.wrap(runtime_of(trainer).reducer, "submit", self.record)

    def record(self, submit, parameters):
        message = submit(parameters)
        self.sent = message.clone()
        return message

    def on_after_backward(self, trainer, pl_module):
        self.applied = torch.cat([parameter.grad.flatten() for parameter in pl_module.parameters()])


def test_each_aggregator_gets_the_ranks_messages_and_its_result_is_applied():
    def largest(vectors):
        return vectors.max(dim=0).values

    def krum(vectors):
        return vectors[torch.cdist(vectors, vectors).square().sort().values[:, 1:3].sum(dim=1).argmin()]

    def geometric_median(vectors):
        estimate = vectors.double().median(dim=0).values + 1e-3
        for _ in range(2000):
            weights = 1 / (vectors - estimate).norm(dim=1).clamp(min=1e-12)
            estimate = weights @ vectors.double() / weights.sum()
        return estimate.float()

    oracles = {
        "mean": lambda vectors: vectors.mean(dim=0),
        "median": lambda vectors: vectors.median(dim=0).values,
        "trimmed_mean": lambda vectors: vectors.sort(dim=0).values[1:-1].mean(dim=0),
        "krum": krum,
        "geometric_median": geometric_median,
        largest: largest,
    }

    def scenario(rank):
        recorders = [Recorder() for _ in oracles]
        for aggregator, recorder in zip(oracles, recorders, strict=True):
            plain(Adversary(ranks=[2]), recorder, code="none", aggregator=aggregator, trainer={"max_steps": 1})
        return [(recorder.sent, recorder.applied) for recorder in recorders]

    ranks = run(scenario, 5)
    for index, oracle in enumerate(oracles.values()):
        expected = oracle(torch.stack([of_rank[index][0] for of_rank in ranks]))
        for of_rank in ranks:
            torch.testing.assert_close(of_rank[index][1], expected, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_detox_aggregates_the_winners_and_names_the_liar():
    def scenario(rank):
        options = {"aggregator": "median", "trainer": {"max_epochs": 1}}
        return train(**options), train(Adversary("nan", ranks=[4]), **options), train(trainer={"max_epochs": 1})

    clean, attacked, mean = run(scenario, 9)[0]
    assert same_bits(attacked.state, clean.state)
    assert not same_bits(clean.state, mean.state)
    assert attacked.counts == {4: attacked.steps}


class LastBitNoise(Classifier):
    """Stands in for unlike hardware."""

    def on_fit_start(self):
        generator = torch.Generator().manual_seed(self.global_rank)
        for parameter in self.parameters():
            parameter.register_hook(lambda g: g * (1 + 2e-7 * torch.randn(g.shape, generator=generator)))


@pytest.mark.slow
def test_the_median_vote_trains_on_unlike_hardware_and_names_only_liars():
    adversaries = [Adversary(attack) for attack in PAPER_ATTACKS]

    def scenario(rank):
        cases = [[], *([adversary] for adversary in adversaries)]
        return plain(), [train(*case, model=LastBitNoise(), data=loader(), vote="median") for case in cases]

    reference, (clean, *attacked) = run(scenario, 6)[0]
    assert not clean.counts
    for adversary, result in zip(adversaries, attacked, strict=True):
        assert distance(result.state, reference.state) < 1e-4
        assert result.counts == lies_told(adversary, result.steps, 6)


def test_the_exact_vote_stops_on_unlike_hardware_and_points_to_the_median():
    for error in errors(lambda rank: train(model=LastBitNoise(), data=loader()), 3):
        assert "vote='median'" in error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"code": "cyclic"}, "could not decode"),
        ({"topology": "server"}, "could not decode"),
        ({"code": "none", "aggregator": lambda vectors: vectors}, "<lambda>"),
    ],
    ids=["cyclic", "repetition", "wrong shape"],
)
def test_a_failed_decode_raises_on_every_rank_and_applies_nothing(options, message):
    def scenario(rank):
        model = Classifier()
        try:
            train(Adversary("gaussian", ranks=[0, 1]), model=model, **options)
        finally:
            assert same_bits(model.state_dict(), Classifier().state_dict())

    for error in errors(scenario, 3):
        assert error.startswith("DracoError")
        assert message in error
        assert "step 0" in error
