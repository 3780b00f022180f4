"""Buckets go while the backward pass runs, and change no bit. The oracle is the same fit with a single bucket."""

import threading
from contextlib import nullcontext, suppress
from functools import partial
from unittest import mock

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from lightning_draco import Adversary
from lightning_draco.digest.hashers import hasher_for
from lightning_draco.reducers.early import EarlyGradients
from lightning_draco.reducers.lane import TorchLane
from tests.ranks import errors, run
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


class MeddlingUnseen(Deep):
    """The same through ``.data``, which moves no version counter, and only from the third step on."""

    def on_train_start(self):
        def halve(_):
            self.net[-1].weight.grad.data.mul_(0.5 if self.global_step >= 2 else 1)

        self.middle[0].weight.register_post_accumulate_grad_hook(halve)


class Fused(Deep):
    """As a fused kernel does, the pass adds to a gradient by itself, so that autograd never speaks of it."""

    def __init__(self):
        super().__init__()
        self.last = nn.ParameterList([torch.zeros(16, 8)])

    def on_train_start(self):
        def add(gradient):
            (weight,) = self.last
            if weight.grad is None:
                weight.grad = torch.zeros_like(weight)
            weight.grad.data[8:].add_(gradient)

        self.middle[0].weight.register_hook(add)


def run_out_of_memory(*_):
    raise torch.OutOfMemoryError


class Retrying(Deep):
    """On one shard, a pass fails near its end, and is tried again."""

    def optimizer_step(self, epoch, batch_idx, optimizer, closure):
        if self.global_step == 2 and self.trainer.strategy.shard_index == 1:
            with self.middle[0].weight.register_hook(run_out_of_memory), pytest.raises(torch.OutOfMemoryError):
                closure()
        optimizer.step(closure)


class Manual(Deep):
    """Skips a batch for which there is no memory."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.zero_grad()
        with suppress(torch.OutOfMemoryError), self.trouble(batch_idx):
            self.manual_backward(self.loss(batch))
            self.optimizers().step()
        self.log("batch", float(batch_idx), sync_dist=True)


class Skipping(Manual):
    """One shard finds that out in the forward pass, and the other in the backward pass."""

    def trouble(self, batch_idx):
        if batch_idx != 2:
            return nullcontext()
        if self.trainer.strategy.shard_index:
            return self.middle[0].weight.register_hook(run_out_of_memory)
        return self.net.register_forward_hook(run_out_of_memory)


class Starved(Manual):
    """In one batch it is the hasher that has no memory."""

    def trouble(self, batch_idx):
        hasher = type(hasher_for(self.device))
        return mock.patch.object(hasher, "digests", run_out_of_memory) if batch_idx == 2 else nullcontext()


CASES = {
    "plain": (Deep, {}),
    "accumulation": (Deep, {"accumulate_grad_batches": 2}),
    "unused": (Routed, {}),
    "sparse": (Sparse, {}),
    "unfrozen": (Unfrozen, {}),
    "reentrant": (Reentrant, {}),
    "meddling": (Meddling, {}),
    "meddling unseen": (MeddlingUnseen, {}),
    "fused": (Fused, {"accumulate_grad_batches": 2}),
    "retrying": (Retrying, {}),
    "skipping": (Skipping, {}),
}


def fit(model, *callbacks, trainer=None, **strategy):
    options = {"max_steps": STEPS, "max_epochs": -1} | (trainer or {})
    return train(*callbacks, model=model, data=loader(96), trainer=options, **strategy)


@pytest.mark.slow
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
        monkeypatch.setattr(EarlyGradients, "have_changed", lambda _: False)
        return [
            same_bits(fit(kind(), trainer=options).state, fit(kind(), trainer=options, bucket_cap_mb=TINY).state)
            for kind, options in map(CASES.get, ("plain", "meddling", "meddling unseen", "fused"))
        ]

    assert run(scenario, 6) == [[True, False, False, False]] * 6


def test_training_goes_on_after_a_script_has_caught_an_error_of_the_average():
    class Unfed(Manual):
        def trouble(self, batch_idx):
            return self.net.register_forward_hook(run_out_of_memory) if batch_idx == 2 else nullcontext()

    def scenario(rank):
        return [same_bits(fit(Unfed()).state, fit(Starved(), **cap).state) for cap in ({}, {"bucket_cap_mb": TINY})]

    assert run(scenario, 3) == [[True, True]] * 3


@pytest.mark.slow
def test_a_lane_whose_sum_broke_off_stops_though_the_script_catches_the_error():
    for error in errors(lambda _: fit(Starved(), bucket_cap_mb=TINY), 6):
        assert "DracoError" in error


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
