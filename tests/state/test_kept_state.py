"""What callbacks, modules, optimizers and schedulers keep is healed, and what is a process's own stays so."""

import threading
import time
from collections import deque
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, StochasticWeightAveraging
from torch.optim import lr_scheduler

from tests.ranks import launch, run
from tests.state.support import After, Scheduled, fit, flip, flip_weight
from tests.training import same_bits
from tests.wire import runtime_of


class Annealing(pl.Callback):
    """Its count and its tensor steer the rate. The rest is each process's own."""

    def __init__(self):
        self.notes = {"count": 0, "started": time.time()}
        self.scale, self.floor = torch.ones(2), 0.5
        self.saves = 0

    def on_fit_start(self, trainer, module):
        self.folder, self.node = Path(f"rank-{trainer.global_rank}"), trainer.global_rank // 2
        self.logged, self.sample = 0, torch.zeros(2)

    def on_train_batch_end(self, trainer, module, *_):
        self.notes["count"] += 1
        self.notes["latest"] = time.perf_counter()
        self.scale *= 0.9
        if trainer.is_global_zero:
            self.logged += 1
            self.sample += 1

    def on_train_epoch_end(self, trainer, module):
        trainer.optimizers[0].param_groups[0]["lr"] *= self.floor + self.scale[0].item() / self.notes["count"]

    def on_save_checkpoint(self, trainer, module, checkpoint):
        self.saves += 1
        checkpoint["annealing"] = self.notes, self.scale, self.floor


def change(**values):
    def action(trainer):
        (owner,) = (each for each in trainer.callbacks if isinstance(each, Annealing))
        for name, value in values.items():
            owner.notes.update(count=value) if name == "count" else setattr(owner, name, value)

    return action


def test_a_callbacks_state_is_healed_and_what_is_a_processs_own_stays_so():
    def scenario(rank):
        spoil = change(count=99, scale=torch.zeros(2))
        cases = [
            (),
            (After(1, 0, spoil), After(3, 2, spoil), After(4, 1, change(floor=9.0))),
            [After(2, 0, flip_weight)],
        ]
        results = []
        for faults in cases:
            state, counts = fit(annealing := Annealing(), *faults, epochs=3, audit_every_n_steps=1)
            own = annealing.folder.name, annealing.node, annealing.logged, annealing.sample[0].item(), annealing.saves
            results.append((state, set(counts), own))
        return results

    outcomes = launch(scenario, 3)
    for rank, outcome in enumerate(outcomes):
        assert all(same_bits(state, outcomes[0].value[0][0]) for state, _, _ in outcome.value), outcome.trace
        assert [named for _, named, _ in outcome.value] == [set(), {0, 2}, {0}]
        assert {own for _, _, own in outcome.value} == {
            (f"rank-{rank}", rank // 2, 9 * (rank == 0), 9 * (rank == 0), 0)
        }
    assert sum("can't compare `Annealing.sample`" in text for text in outcomes[0].warnings) == 3


class Distilling(Scheduled):
    """Keeps a constant and a moving copy of its weights in plain attributes."""

    def on_fit_start(self):
        self.strength, self.teacher = 0.1, {"weight": self.net[-1].weight.detach().clone()}

    def training_step(self, batch, batch_idx):
        return self.loss(batch) + self.strength * (self.net[-1].weight - self.teacher["weight"]).square().sum()

    def on_train_batch_end(self, *_):
        self.teacher["weight"].lerp_(self.net[-1].weight.detach(), 0.5)


class DistillingAndSaving(Distilling):
    def on_save_checkpoint(self, checkpoint):
        checkpoint.update(teacher=self.teacher, strength=self.strength)


def test_a_modules_attributes_and_stochastic_averages_are_healed():
    def strengthen(trainer):
        trainer.lightning_module.strength = 9.0

    def spoil_average(trainer):
        flip(trainer.callbacks[0]._average_model.net[0].weight)

    def scenario(rank):
        flips = After(1, 1, flip_weight), After(4, 2, flip_weight)
        cases = [
            (Distilling, ()),
            (Distilling, flips),
            (DistillingAndSaving, (After(1, 0, strengthen), After(4, 1, strengthen))),
        ]
        results = [fit(*faults, model=kind()) for kind, faults in cases]
        for faults in ((), (After(4, 0, spoil_average), After(6, 1, spoil_average))):
            results.append(fit(StochasticWeightAveraging(0.01, 1), *faults, epochs=3, audit_every_n_steps=1))
        return results

    for results in run(scenario, 3):
        assert [same_bits(state, results[0][0]) for state, _ in results[:3]] == [True] * 3
        assert same_bits(results[4][0], results[3][0])
        # A constant that differs on rank 0 alone is taken for its own, until it is wrong twice running.
        assert [counts for _, counts in results] == [{}, {1: 1, 2: 1}, {0: 2, 1: 1}, {}, {0: 1, 1: 1}]


class Collecting(Scheduled):
    """All ranks collect, but only rank 0 reads and empties the list. A thread fills another all the time."""

    def on_fit_start(self):
        self.outputs, self.sizes, self.readings = [], [], deque(range(3000), maxlen=3000)
        threading.Thread(target=self.watch, daemon=True).start()

    def watch(self):
        while not self.trainer.state.finished:
            self.readings.append(1)
            time.sleep(1e-4)

    def on_train_epoch_start(self):
        self.writes = self.trainer.is_global_zero

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.outputs.append(batch[0].clone())

    def on_train_epoch_end(self):
        if self.writes:
            self.sizes.append(len(self.outputs))
            self.outputs.clear()

    def on_save_checkpoint(self, checkpoint):
        pass


def test_a_list_that_rank_zero_empties_and_its_flag_stay_its_own():
    def scenario(rank):
        return fit(model=(model := Collecting()), audit_every_n_steps=1)[1], model.sizes

    assert run(scenario, 3) == [({}, [3, 3]), ({}, []), ({}, [])]


class Keeping(pl.Callback):
    """All ranks copy a weight at the first batch. ``everywhere`` says whether all then update it, or rank 0 alone."""

    def __init__(self, everywhere=False, steps=range(99)):
        self.everywhere, self.steps = everywhere, steps

    def on_train_batch_end(self, trainer, module, *_):
        weight = module.net[-1].weight.detach()
        if trainer.global_step == 1:
            self.average = weight.clone()
        elif (self.everywhere or trainer.is_global_zero) and trainer.global_step in self.steps:
            self.average.lerp_(weight, 0.5)


class KeepingAndSaving(Keeping):
    def state_dict(self):
        return {"average": self.average}


class Previewing(Scheduled):
    def training_step(self, batch, batch_idx):
        torch.rand(int(self.global_rank == 0))
        return self.loss(batch)


@pytest.mark.parametrize("kind", [Keeping, KeepingAndSaving])
def test_on_rank_zero_a_flip_in_a_kept_tensor_is_healed_and_its_own_updates_are_not(kind):
    def attempt(keeper, *faults, **options):
        _, counts = fit(keeper, *faults, **options)
        return keeper.average, set(counts)

    def scenario(rank):
        flipped = After(3, 0, lambda trainer: flip(trainer.callbacks[0].average))
        return {
            "all": attempt(kind(True)),
            "all, flipped": attempt(kind(True), flipped, audit_every_n_steps=2),
            "never": attempt(kind(True, ())),
            "never, flipped": attempt(kind(True, ()), flipped),
            "alone": attempt(kind()),
            "alone, with previews": attempt(kind(), model=Previewing()),
        }

    found = run(scenario, 3)[0]
    named = {0} if kind is KeepingAndSaving else set()
    for name, like, expected in [
        ("all, flipped", "all", named),
        ("never, flipped", "never", named),
        ("alone", "all", set()),
        ("alone, with previews", "all", {0}),
    ]:
        assert (found[name][0].equal(found[like][0]), found[name][1]) == (True, expected), name


class Counting(torch.optim.SGD):
    """Keeps a tensor in its state that belongs to no parameter."""

    def step(self, closure=None):
        loss = super().step(closure)
        self.state["k"] = self.state.get("k", torch.zeros(2)) + 1
        self.param_groups[0]["lr"] = 0.1 / self.state["k"][0].item()
        return loss


@pytest.mark.slow
def test_an_optimizers_own_entries_are_healed_and_a_modules_data_is_left_out():
    class Model(DistillingAndSaving):
        def configure_optimizers(self):
            self.records = [{"id": index, "name": "x"} for index in range(50_000)]
            return Counting(self.parameters(), lr=0.1)

        def on_train_end(self):
            assert not [name for name in runtime_of(self.trainer).auditor._state.capture() if "records" in name]

    def spoil(trainer):
        trainer.optimizers[0].state["k"] += 5

    for (clean, _), (healed, counts) in run(
        lambda rank: [fit(*each, model=Model()) for each in ((), [After(1, 0, spoil)])], 3
    ):
        assert (same_bits(healed, clean), counts) == (True, {0: 1})


SCHEDULERS = [
    lambda optimizer: lr_scheduler.MultiStepLR(optimizer, [2, 4]),
    lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=20),
    lambda optimizer: lr_scheduler.CyclicLR(optimizer, 0.01, 0.1),
    lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda step: 0.9**step),
    lambda optimizer: lr_scheduler.SequentialLR(
        optimizer, [lr_scheduler.LinearLR(optimizer), lr_scheduler.MultiStepLR(optimizer, [1])], [3]
    ),
]


def test_a_healed_rank_is_named_once_whatever_the_scheduler_and_early_stopping_is_healed():
    def spoil(trainer):
        trainer.lr_scheduler_configs[0].scheduler.last_epoch = 1
        trainer.optimizers[0].state.clear()

    def attempt(make):
        class Model(Scheduled):
            def configure_optimizers(self):
                optimizer = torch.optim.Adam(self.parameters())
                return [optimizer], [{"scheduler": make(optimizer), "interval": "step"}]

        return fit(After(2, 1, spoil), model=Model(), audit_every_n_steps=1)[1]

    def scenario(rank):
        stopper = EarlyStopping("absent", strict=False)
        fit(stopper, After(2, 0, lambda _: setattr(stopper, "patience", 0)), audit_every_n_steps=1)
        return list(map(attempt, SCHEDULERS)), stopper.patience

    assert run(scenario, 3) == [([{1: 1}] * len(SCHEDULERS), 3)] * 3
