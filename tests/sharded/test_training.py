"""A sharded job trains the model that stock DDP does, with all that a script for `ModelParallelStrategy` may use."""

import copy
import functools
import gc
import os

import pytest
import torch
from pytorch_lightning.strategies import ModelParallelStrategy
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.utils.data import DataLoader

from lightning_draco import Adversary, DracoStrategy
from lightning_draco.compat.dtensors import local
from tests import ranks
from tests.sharded.models import Plain, Sliced, Zero, fit
from tests.sharded.test_lies import InLoss
from tests.training import Points, distance, same_bits

CLIPPED = {"accumulate_grad_batches": 3, "gradient_clip_val": 0.1}


class WithMomentum:
    """Adam would hide a gradient's wrong scale."""

    optimizer = staticmethod(functools.partial(torch.optim.SGD, momentum=0.9))


class PlainSGD(WithMomentum, Plain):
    pass


class SlicedSGD(WithMomentum, Sliced):
    pass


class ZeroInBuckets(Zero):
    def optimizer(self, parameters, lr):
        return ZeroRedundancyOptimizer(parameters, torch.optim.SGD, parameters_as_bucket_view=True, lr=lr, momentum=0.9)


def by_hand(kind):
    class ByHand(kind):
        automatic_optimization = False

        def training_step(self, batch, batch_idx):
            loss = self.loss(batch)
            # Stock DDP would leave a raw pass unsynced.
            loss.backward() if batch_idx == 1 and isinstance(self, Sliced) else self.manual_backward(loss)
            if batch_idx % 2:
                self.optimizers().step()
                self.optimizers().zero_grad()

    return ByHand


def taught(kind, reshards=True):
    """A teacher follows the student, and has no backward pass."""

    class Taught(kind):
        def __init__(self):
            super().__init__()
            self.teacher = copy.deepcopy(self.net).requires_grad_(False)

        def configure_model(self):
            if isinstance(self, Sliced):
                super().configure_model()
                fully_shard(self.teacher, mesh=self.device_mesh["data_parallel"])

        def loss(self, batch):
            target = -self.teacher(batch[0])
            if reshards and isinstance(self, Sliced):
                self.teacher.reshard()
            return super().loss(batch) + nn.functional.mse_loss(self.net(batch[0]), target)

        def on_train_batch_end(self, *_):
            for follower, leader in zip(self.teacher.parameters(), self.net.parameters(), strict=True):
                local(follower).data.lerp_(local(leader).detach() if reshards else leader.full_tensor(), 0.5)

    return Taught


class Blocked(SlicedSGD):
    automatic_optimization = False

    def training_step(self, batch, batch_idx):
        with self.optimizers().toggle_model(sync_grad=False):
            self.manual_backward(self.loss(batch))
        self.optimizers().step()
        self.optimizers().zero_grad()


class OnDefaultMesh(SlicedSGD):
    def configure_model(self):
        fully_shard(self.net)


# The module under DRACO, the one under DDP, and the Trainer's options.
CASES = {
    "fsdp": (Sliced, Plain, {}),
    "fsdp, accumulated, clipped and recomputed": (functools.partial(SlicedSGD, recomputes=True), PlainSGD, CLIPPED),
    "zero": (Zero, Plain, {}),
    "zero in buckets, accumulated and clipped": (ZeroInBuckets, PlainSGD, CLIPPED),
    "a layer left whole": (functools.partial(SlicedSGD, has_root=False), PlainSGD, {}),
    "by hand": (by_hand(SlicedSGD), by_hand(PlainSGD), {}),
    "torch's default mesh": (OnDefaultMesh, PlainSGD, {}),
    "a teacher": (taught(SlicedSGD), taught(PlainSGD), {"accumulate_grad_batches": 2}),
}
FEW = tuple(CASES)[:3]


@functools.cache
def launch(shards, names):
    liar = Adversary("gaussian", ranks=[1], start_step=1, stop_step=2)
    ours = ranks.run(
        lambda _: {name: fit(CASES[name][0](), liar, trainer=CASES[name][2]) for name in names}, 3 * shards
    )
    stock = ranks.run(
        lambda _: {name: fit(CASES[name][1](), strategy="ddp", trainer=CASES[name][2]) for name in names}, shards
    )
    return ours, stock[0]


@pytest.mark.parametrize(
    ("shards", "names", "name"),
    [
        pytest.param(shards, names, name, marks=marks, id=f"{shards} shards: {name}")
        for shards, names, marks in [
            (2, FEW, pytest.mark.slow),
            (2, tuple(CASES)[len(FEW) :], pytest.mark.extra),
            (3, FEW, pytest.mark.extra),
            (1, FEW, pytest.mark.extra),
        ]
        for name in names
    ],
)
def test_the_model_is_within_1e_5_of_stock_ddps_despite_a_liar(shards, names, name):
    ours, stock = launch(shards, names)
    print(f"distance: {distance(ours[0][name].state, stock[name].state):.1e}")
    assert distance(CASES[name][1]().state_dict(), stock[name].state) > 1e-4, "It hardly trained."
    for result in (each[name] for each in ours):
        assert distance(result.state, stock[name].state) < 1e-5
        assert result.named == {1}
    assert ours[0][name].metrics["val_loss"] == pytest.approx(stock[name].metrics["val_loss"], rel=1e-5)


@pytest.mark.extra
def test_mixed_precision_gives_the_model_of_lightnings_own_strategy():
    def module():
        return SlicedSGD(dtype=torch.bfloat16)

    stock = ranks.run(lambda _: fit(module(), strategy=ModelParallelStrategy(2, 1)), 2)[0]
    for result in ranks.run(lambda _: fit(module(), Adversary(ranks=[3])), 6):
        assert distance(result.state, stock.state) < 1e-6
        assert result.named == {3}


@pytest.mark.extra
@pytest.mark.parametrize("size", [3, 6])
def test_a_gradient_from_a_pass_that_only_accumulates_is_voted_before_the_update(size):
    def run(rank):
        options = {"max_epochs": 1}
        return [fit(Blocked(), *liar, trainer=options) for liar in ([], [Adversary(ranks=[2])])]

    for clean, attacked in ranks.run(run, size):
        assert same_bits(attacked.state, clean.state)
        assert {(event["rank"], event["kind"]) for event in attacked.events} == {(2, "gradient")}


@pytest.mark.slow
def test_one_shard_that_skips_a_steps_last_pass_still_votes():
    def train(kind, *liar, **options):
        class Skipping(kind):
            def training_step(self, batch, batch_idx):
                loss = self.loss(batch)
                return None if batch_idx % 2 and not self.is_dropped(batch_idx) else loss

            def is_dropped(self, batch_idx):
                return (self.current_epoch, batch_idx) == (0, 1)

            def optimizer_step(self, epoch, batch_idx, optimizer, closure):
                closure() if self.is_dropped(batch_idx) else optimizer.step(closure)

        return fit(Skipping(), *liar, trainer={"accumulate_grad_batches": 2, "limit_val_batches": 0}, **options)

    def run(rank):
        return [(train(kind), train(kind, InLoss(0))) for kind in (PlainSGD, SlicedSGD)]

    stock = ranks.run(lambda _: train(PlainSGD, strategy="ddp"), 1)[0]
    for plain, sliced in ranks.run(run, 3):
        assert same_bits(plain[0].state, stock.state)
        for clean, attacked in (plain, sliced):
            assert same_bits(attacked.state, clean.state)
            assert {(event["rank"], event["kind"]) for event in attacked.events} == {(0, "gradient")}


@pytest.mark.extra
@pytest.mark.parametrize("moves", [False, True])
def test_a_change_to_weights_that_are_still_gathered_is_warned_of(moves):
    class Taught(taught(SlicedSGD, reshards=False)):
        def on_train_batch_end(self, *_):
            if moves:
                super().on_train_batch_end()

    for outcome in ranks.launch(lambda _: fit(Taught(), trainer={"max_epochs": 1}), 9):
        assert outcome.value.events == []
        assert any("`teacher.0.0.weight` is still gathered" in each for each in outcome.warnings) == moves


@pytest.mark.extra
def test_later_runs_and_calls_use_the_sharded_model():
    class Predicting(Sliced):
        def predict_step(self, batch):
            return self.net(batch[0])

    def run(rank):
        model, data = Predicting(), DataLoader(Points(8), 4)
        trained, plain = fit(model, trainer={"max_epochs": 1}), Plain()
        plain.load_state_dict(trained.state)
        loss = model.trainer.validate(model, data, verbose=False)[0]["val_loss"]
        assert loss == pytest.approx(plain.loss(Points(8)[:]).item(), rel=1e-5)
        (predicted,) = model.trainer.predict(model, data)
        assert torch.allclose(predicted, plain.net(Points(8).inputs[model.trainer.global_rank :: 2]), atol=1e-6)
        assert torch.allclose(model.net(Points(8).inputs), plain.net(Points(8).inputs), atol=1e-6)
        return fit(model, trainer={"max_epochs": 1}).events

    assert ranks.run(run, 6) == [[]] * 6


@pytest.mark.extra
def test_another_model_trains_once_the_first_is_freed():
    def run(rank):
        states = []
        for _ in range(3):
            states.append(fit(Sliced(), trainer={"max_steps": 1}).state)
            gc.collect()
        return states

    for first, *later in ranks.run(run, 6):
        assert all(same_bits(state, first) for state in later)


@pytest.mark.extra
def test_forked_ranks_hand_the_whole_model_back():
    def run(rank):
        for name in ("LOCAL_RANK", "NODE_RANK"):
            del os.environ[name]
        os.environ["TEST_WORLD_SIZE"] = "6"
        strategy = DracoStrategy(view="ddp", seed=1, start_method="fork")
        return fit(Sliced(), strategy=strategy, trainer={"max_epochs": 1}).state

    assert same_bits(ranks.run(run, 1)[0], ranks.run(lambda _: fit(Sliced(), trainer={"max_epochs": 1}), 6)[0].state)
