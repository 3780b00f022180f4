"""Whatever one rank of a sharded job gets wrong, all end with the clean run's bits, and no honest rank is named."""

import functools

import pytest
import pytorch_lightning as pl
import torch

from lightning_draco import Adversary
from lightning_draco.compat.dtensors import local
from lightning_draco.protocol.alibis import Alibis
from tests import ranks
from tests.sharded.models import STEPS, Sliced, Zero, fit
from tests.training import same_bits

WHEN = (1, 2, STEPS + 1)


class Liar(pl.Callback):
    """It lies at a few steps, and in the validation after the first epoch."""

    def __init__(self, rank):
        self.rank = rank

    def lies(self, trainer):
        is_due = trainer.global_step in WHEN or (trainer.validating and trainer.current_epoch == 0)
        return is_due and trainer.strategy.process_rank == self.rank


class InLoss(Liar):
    def setup(self, trainer, pl_module, stage):
        runtime = trainer.strategy._runtime
        runtime.patches.wrap(pl_module, "loss", lambda loss, batch: loss(batch) * (-3 if self.lies(trainer) else 1))


class InGathers(Liar):
    def setup(self, trainer, pl_module, stage):
        def gather(original, rows, own):
            right = own.clone()
            original(rows, own + self.lies(trainer))
            rows[trainer.strategy.shard_index] = right

        trainer.strategy._runtime.patches.wrap(trainer.strategy._runtime.lane, "gather_slices", gather)


class InSums(Liar):
    def setup(self, trainer, pl_module, stage):
        runtime = trainer.strategy._runtime
        runtime.patches.wrap(runtime.lane, "sum_slices", lambda add, own, rows: add(own, rows + self.lies(trainer)))


class InSlice(Liar):
    def on_train_batch_start(self, trainer, pl_module, *_):
        if self.lies(trainer):
            local(pl_module.net[0][0].weight).add_(1)

    on_validation_start = on_train_batch_start


class InOptimizer(Liar):
    def on_train_batch_start(self, trainer, pl_module, *_):
        optimizer = trainer.optimizers[0]
        for state in getattr(optimizer, "optim", optimizer).state.values() if self.lies(trainer) else ():
            local(state["exp_avg"]).add_(1)


def adversary(target, attack="reversed_gradient"):
    return lambda rank: Adversary(attack, ranks=[rank], target=target, start_step=1, stop_step=STEPS + 2)


# Each lie, and whether there is proof against the rank. Otherwise its lane is named.
LIES = {
    "loss": (Sliced, InLoss, True),
    "gathers": (Sliced, InGathers, False),
    "sums": (Sliced, InSums, False),
    "slice": (Sliced, InSlice, True),
    "optimizer": (Sliced, InOptimizer, True),
    "zero: loss": (Zero, InLoss, True),
    "zero: gathers": (Zero, InGathers, False),
    "zero: optimizer": (Zero, InOptimizer, True),
    "adversary: gradient": (Sliced, adversary("gradient", "nan"), True),
    "adversary: protocol": (Sliced, adversary("protocol"), True),
    "adversary: state": (Sliced, adversary("state", "gaussian"), True),
}
FEW = ("loss", "gathers", "sums", "slice")


@functools.cache
def launch(size, liar, names):
    def run(rank):
        clean = {kind: fit(kind(noisy=True)) for kind in dict.fromkeys(LIES[name][0] for name in names)}
        return {name: (clean[LIES[name][0]], fit(LIES[name][0](noisy=True), LIES[name][1](liar))) for name in names}

    return ranks.run(run, size, timeout=400)


LAUNCHES = [
    (6, 0, FEW, pytest.mark.slow),
    (9, 5, FEW, pytest.mark.slow),
    (6, 4, tuple(LIES)[len(FEW) :], pytest.mark.slow),
    (9, 0, tuple(LIES), pytest.mark.extra),
    (3, 1, ("loss", "slice", "zero: optimizer", "adversary: gradient"), pytest.mark.extra),
]


@pytest.mark.parametrize(
    ("size", "liar", "names", "name"),
    [
        pytest.param(size, liar, names, name, marks=marks, id=f"{size} ranks: {name}")
        for size, liar, names, marks in LAUNCHES
        for name in names
    ],
)
def test_a_lie_changes_no_bit_and_names_no_honest_rank(size, liar, names, name):
    is_proven = LIES[name][2]
    for clean, attacked in (each[name] for each in launch(size, liar, names)):
        assert clean.events == []
        assert same_bits(attacked.state, clean.state)
        assert attacked.metrics == clean.metrics
        assert attacked.named == ({liar} if is_proven else set())
        assert is_proven or attacked.lanes
        assert all(liar in event["ranks"] for event in attacked.events if event["kind"] == "lane")


@pytest.mark.slow
def test_with_the_defence_off_each_lie_changes_the_model():
    def run(rank):
        return [fit(Sliced(), *lie, max_adversaries=0).state for lie in [[], *([LIES[name][1](1)] for name in FEW)]]

    clean, *attacked = ranks.run(run, 2)[0]
    assert not any(same_bits(state, clean) for state in attacked)


@pytest.mark.slow
def test_without_alibis_a_liars_lane_mate_would_be_named():
    def run(rank):
        Alibis.covers = lambda self, fault: False
        return fit(Sliced(), InGathers(0), trainer={"max_epochs": 1}).named

    assert ranks.run(run, 6)[0] - {0}


@pytest.mark.slow
def test_with_no_quorum_the_job_stops_before_the_update():
    def run(rank):
        model = Sliced()
        liars = [Adversary("gaussian", ranks=[each], start_step=1, seed=each) for each in (0, 4)]
        try:
            fit(model, *liars)
        finally:
            assert model.trainer.global_step == 1
            assert all(local(each).abs().max() < 1 for each in model.parameters())

    for error in ranks.errors(run, 6):
        assert error.startswith("DracoError")
        assert "A sharded job can't compute it again" in error


@pytest.mark.slow
def test_shards_that_use_different_parameters_stop_the_job():
    class Either(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.heads = torch.nn.ModuleList(torch.nn.Linear(2, 3) for _ in range(2))

        def forward(self, hidden):
            return self.heads[torch.distributed.get_rank()](hidden)

    def run(rank):
        model = Sliced()
        model.net[3] = Either()
        fit(model)

    assert all("have gradients for different parameters" in error for error in ranks.errors(run, 6))
