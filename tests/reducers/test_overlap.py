"""Buckets go while the backward pass runs, and change no bit. The oracle is the same fit with a single bucket."""

import threading
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from lightning_draco import Adversary
from lightning_draco.reducers import peer
from lightning_draco.reducers.lane import TorchLane
from tests.ranks import run
from tests.training import Classifier, loader, same_bits, train

TINY = 1e-4
STEPS = 4


class Deep(Classifier):
    """``order`` is that in which the forward pass takes the middle layers."""

    def __init__(self, order=(0, 1, 2, 3)):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.middle = nn.ModuleList(nn.Linear(8, 8) for _ in range(4))
            self.table = nn.Embedding(3, 8, sparse=True)
        self.order = order

    def features(self, batch):
        hidden = batch[0]
        for index in self.order:
            hidden = self.middle[index](hidden).tanh()
        return hidden

    def loss(self, batch):
        return nn.functional.cross_entropy(self.net(self.features(batch)), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


class Routed(Deep):
    """Each shard uses other layers at each step, in another order."""

    def features(self, batch):
        self.order = torch.randperm(4)[: 1 + self.global_step % 4].tolist()
        return super().features(batch)


class Sparse(Deep):
    def features(self, batch):
        return super().features(batch) + self.table(batch[1])


class Unfrozen(Deep):
    def on_train_batch_start(self, *_):
        self.middle[2].requires_grad_(self.global_step >= 2)


class Reentrant(Deep):
    """From the third step on, the last layers get a second gradient long after their first."""

    def loss(self, batch):
        inputs = batch[0].clone().requires_grad_()
        if self.global_step >= 2:
            inputs = inputs + checkpoint(self.net, inputs, use_reentrant=True).sum(1, keepdim=True)
        logits = checkpoint(self.net, self.features([inputs]), use_reentrant=True)
        return nn.functional.cross_entropy(logits, batch[1])


class Meddling(Deep):
    """The hook of the pass's last gradient changes its first."""

    def on_train_start(self):
        def halve(_):
            self.net[-1].weight.grad.mul_(0.5)

        self.middle[0].weight.register_post_accumulate_grad_hook(halve)


class Retrying(Deep):
    """On one shard, a pass fails near its end, and is tried again."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        def fail(_):
            raise torch.OutOfMemoryError

        if self.global_step == 2 and self.trainer.strategy.shard_index == 1:
            with self.middle[0].weight.register_hook(fail), pytest.raises(torch.OutOfMemoryError):
                self.manual_backward(self.loss(batch))
            self.zero_grad()
        self.manual_backward(self.loss(batch))
        self.optimizers().step()
        self.zero_grad()


CASES = {
    "plain": (Deep, {}),
    "accumulation": (Deep, {"accumulate_grad_batches": 2}),
    "unused": (Routed, {}),
    "sparse": (Sparse, {}),
    "unfrozen": (Unfrozen, {}),
    "reentrant": (Reentrant, {}),
    "meddling": (Meddling, {}),
    "retrying": (Retrying, {}),
}


def fit(model, *callbacks, trainer=None, **strategy):
    options = {"max_steps": STEPS, "max_epochs": -1} | (trainer or {})
    return train(*callbacks, model=model, data=loader(96), trainer=options, **strategy)


def test_buckets_change_no_bit_whatever_the_pass_does():
    def scenario(rank):
        return {
            name: [fit(kind(), trainer=options, **cap) for cap in ({}, {"bucket_cap_mb": TINY})]
            for name, (kind, options) in CASES.items()
        }

    for results in run(scenario, 6):
        for name, (whole, cut) in results.items():
            assert same_bits(whole.state, cut.state), name
            assert cut.counts == cut.lane_counts == {}, name


@pytest.mark.slow
def test_a_change_to_a_sent_gradient_would_be_lost_without_the_check(monkeypatch):
    def scenario(rank):
        whole = fit(Meddling())
        monkeypatch.setattr(peer, "_has_changed", lambda *_: False)
        return same_bits(whole.state, fit(Meddling(), bucket_cap_mb=TINY).state)

    assert not any(run(scenario, 6))


class Witness(pl.Callback):
    """Holds up the last gradient of each pass but the first few, until a bucket has been summed."""

    def __init__(self, parameter, summed, since):
        self.parameter, self.summed, self.since, self.seen = parameter, summed, since, []

    def on_train_start(self, trainer, pl_module):
        def hold(_):
            if trainer.global_step >= self.since:
                self.seen.append(self.summed.wait(60))

        self.parameter.register_hook(hold)

    def on_before_backward(self, *_):
        self.summed.clear()


def test_a_bucket_is_summed_before_the_backward_pass_ends(monkeypatch):
    """The second model's last parameters are the last to get their gradients, so its order has to be learned."""

    def scenario(rank):
        summed, original = threading.Event(), TorchLane.sum
        monkeypatch.setattr(TorchLane, "sum", lambda *args: (original(*args), summed.set()))
        plain, backwards = Deep(), Deep(order=(3, 2, 1, 0))
        del plain.table, backwards.table
        plain.net = plain._modules.pop("net")
        witnesses = Witness(plain.middle[0].weight, summed, 1), Witness(backwards.middle[3].weight, summed, 2)
        for model, witness in zip((plain, backwards), witnesses, strict=True):
            fit(model, witness, bucket_cap_mb=TINY)
        return [witness.seen for witness in witnesses]

    assert run(scenario, 6) == [[[True] * (STEPS - 1), [True] * (STEPS - 2)]] * 6


@pytest.mark.slow
@pytest.mark.parametrize("world_size", [3, 7])
def test_liars_are_outvoted_bucket_by_bucket(world_size):
    """With 7 ranks there is a spare. Two liars in different lanes and shards leave no quorum of lanes."""

    def scenario(rank):
        cut = partial(fit, bucket_cap_mb=TINY)
        results = {"clean": fit(Routed()), "one": cut(Routed(), Adversary("reversed_gradient", ranks=[1]))}
        results["forger"] = cut(Routed(), Adversary("constant", ranks=[2], target="protocol"))
        if world_size > 3:
            results["two"] = cut(Routed(), Adversary("constant", ranks=[0, 3]))
        return results

    for rank, results in enumerate(run(scenario, world_size)):
        assert all(same_bits(results["clean"].state, each.state) for each in results.values()), rank
        assert set(results["one"].counts) <= {1}
        assert set(results["forger"].counts) <= {2}
        if rank == 0:
            assert results["one"].counts[1] >= STEPS
