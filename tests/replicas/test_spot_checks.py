"""`replicas=1`, in real jobs. Each fault belongs to a process, which also gets other shards wrong as their referee."""

import itertools
import json
import os
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from lightning_draco import Adversary, FaultMonitor
from lightning_draco.report.entries import read_entries
from lightning_draco.report.text import describe
from lightning_draco.step import vigil
from tests.ranks import errors, launch, run
from tests.step.modules import MovingAverage, Normalized
from tests.training import Classifier, distance, loader, make_trainer, same_bits, state_of, train, train_ddp
from tests.wire import runtime_of

# Eight steps an epoch on three ranks.
SIZE = 96
CHECKS = int(os.environ.get("DRACO_TEST_SPOT_CHECKS", 200))


class Checks(pl.Callback):
    """Keeps the steps at which each shard was checked."""

    def on_train_start(self, trainer, pl_module):
        def note(original, rank):
            self.steps[rank].append(trainer.global_step)
            original(rank)

        self.steps = [[] for _ in range(trainer.world_size)]
        runtime_of(trainer).patches.wrap(runtime_of(trainer).training._averaging.spot_checks.vigil, "note_check", note)


def spot(*callbacks, model=None, trainer=None, **options):
    checks = Checks()
    result = train(*callbacks, checks, model=model, data=loader(SIZE, True), trainer=trainer, replicas=1, **options)
    return result, checks.steps


def events():
    return [json.loads(line) for line in Path("draco-faults.jsonl").read_text().splitlines()]


def test_a_clean_run_has_the_numbers_and_the_model_of_stock_ddp():
    def scenario(rank):
        model, monitor = Normalized(), FaultMonitor()
        trainer = make_trainer("draco_spot", callbacks=[monitor], max_epochs=3)
        trainer.fit(model, loader(SIZE))
        assert (trainer.global_rank, trainer.strategy.shard_index, trainer.world_size) == (rank, rank, 3)
        assert not monitor.counts
        return distance(state_of(model), train_ddp(model=Normalized(), data=loader(SIZE), trainer={"max_epochs": 3}))

    outcomes = launch(scenario, 3, nodes=3)
    print("relative distance to DDP:", outcomes[0].value, outcomes[0].trace)
    assert outcomes[0].value < 1e-5
    assert "spot checks every 20 steps" in outcomes[0].output
    assert "Not promised: any defence against malice" in outcomes[0].output


@pytest.mark.slow
def test_many_checks_name_nobody():
    """Each of four ranks is checked at every step."""
    options = {"max_epochs": -1, "max_steps": CHECKS // 4}
    result, steps = run(lambda rank: spot(trainer=options, check_every_n_steps=1), 4, timeout=1500)[0]
    assert (result.counts, sum(map(len, steps))) == ({}, CHECKS)


class Hardware(pl.Callback):
    """At one step, one process's first layer multiplies its outputs, in any shard's pass."""

    def __init__(self, rank, step, factor):
        self.rank, self.step, self.factor = rank, step, factor

    def on_train_start(self, trainer, pl_module):
        def hook(layer, inputs, output):
            return output * self.factor if trainer.global_step == self.step else output

        if trainer.global_rank == self.rank:
            pl_module.net[0].register_forward_hook(hook)


def test_a_nan_or_a_spike_between_checks_is_corrected_and_named(monkeypatch):
    """Rank 0's NaN also gets into its BatchNorm's statistics, which all ranks would take."""

    def scenario(rank):
        faults = [Hardware(0, 5, torch.nan), Adversary(ranks=[2], start_step=5, stop_step=6)]
        clean, *faulty = (spot(*each)[0] for each in ([], faults[:1], faults[1:]))
        assert [each.counts for each in faulty] == [{0: 1}, {2: 1}]
        assert all(same_bits(each.state, clean.state) for each in faulty)
        monkeypatch.setattr(vigil.Vigil, "_alarm", lambda self, gradients: vigil.Call.NOTHING)
        assert not same_bits(spot(faults[1])[0].state, clean.state)

    run(scenario, 3)


@pytest.mark.slow
def test_a_rank_that_is_always_off_by_one_bit_is_named_within_an_interval_and_then_watched(monkeypatch):
    monkeypatch.setattr(vigil, "watched_steps", lambda interval: 3)

    def scenario(rank):
        fault = Adversary("bit_flip", {"bit": 0}, ranks=[1], start_step=7, stop_step=12)
        saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=6, save_top_k=-1)
        options = {"max_epochs": 3, "enable_checkpointing": True}
        result, steps = spot(fault, saver, trainer=options, check_every_n_steps=10)
        return (result.counts, steps, events(), describe(read_entries("draco-faults.jsonl", print))) if not rank else ()

    first = launch(scenario, 3)[0]
    counts, steps, lines, report = first.value
    assert counts == {1: 2}
    assert steps[0] == steps[2] == [0, 5, 10, 11, 17, 20, 23]
    assert steps[1] == [0, 5, 10, 11, 12, 13, 14, 17, 20, 23]
    assert [(each["step"], each["rank"], each["tainted"]) for each in lines] == [(10, 1, [6, 9]), (11, 1, None)]
    assert Path(lines[0]["checkpoint"]).name == "step=6.ckpt"
    assert "Steps 6 to 9 were not checked there, and may be tainted. The last checkpoint before is" in first.output
    assert (
        f"Steps 6 to 9 are the first that may be tainted, and the last checkpoint before is {lines[0]['checkpoint']}"
        in report
    )
    assert "until it has been right for 3 steps" in first.output
    assert "not sought (spot check) 2\n" in report


class Outlier(Classifier):
    def training_step(self, batch, batch_idx):
        is_odd = self.global_rank == 1 and self.global_step == 5
        return self.loss(batch) * (1000 if is_odd else 1)


@pytest.mark.slow
def test_a_true_spike_names_nobody_and_is_applied_as_under_ddp():
    def scenario(rank):
        result = train(model=Outlier(), data=loader(SIZE), replicas=1, trainer={"max_epochs": 1})
        return result.counts, distance(
            result.state, train_ddp(model=Outlier(), data=loader(SIZE), trainer={"max_epochs": 1})
        )

    first = launch(scenario, 3)[0]
    assert first.value[0] == {}
    assert first.value[1] < 1e-5
    assert "At step 5, the gradient of rank 1" in first.output
    assert "so the data or the model caused it" in first.output


class Validated(Classifier):
    def validation_step(self, batch, batch_idx):
        self.log("score", self.loss(batch), sync_dist=True)

    def val_dataloader(self):
        return loader(12, shuffle=False)


@pytest.mark.slow
def test_the_last_update_before_each_checkpoint_is_checked():
    class Saves(pl.Callback):
        steps = ()

        def on_save_checkpoint(self, trainer, pl_module, checkpoint):
            self.steps += (trainer.global_step,)

    def scenario(rank):
        for saver, options in [
            ({}, {"limit_val_batches": 0}),
            ({"monitor": "score", "save_top_k": -1}, {"val_check_interval": 3, "accumulate_grad_batches": 2}),
            ({"every_n_epochs": 2}, {"max_epochs": 5}),
            ({"train_time_interval": timedelta(microseconds=1)}, {"max_epochs": 1}),
        ]:
            saves, options = Saves(), options | {"enable_checkpointing": True}
            result, steps = spot(ModelCheckpoint(**saver), saves, model=Validated(), trainer=options)
            assert saves.steps
            assert {step - 1 for step in saves.steps} <= set(steps[0]), (saver, saves.steps, steps[0])
            assert len(steps[0]) < result.steps or "train_time_interval" in saver

    run(scenario, 3)


@pytest.mark.slow
def test_an_audit_heals_any_ranks_weights_from_the_others():
    class Flip(pl.Callback):
        def __init__(self, rank):
            self.rank = rank

        def on_train_batch_end(self, trainer, pl_module, *_):
            if (trainer.global_rank, trainer.global_step) == (self.rank, 4):
                pl_module.net[0].weight.data[0, 0] += 1e-3

    def scenario(rank):
        clean = spot()[0]
        for victim in (0, 3):
            healed, steps = spot(Flip(victim), audit_every_n_steps=4)
            assert healed.counts == {victim: 1}
            assert same_bits(healed.state, clean.state)
            assert steps[victim] == [0, *range(4, 12)]

    run(scenario, 4)


class KeepsItsOwnKey(Classifier):
    def __init__(self):
        super().__init__()
        self.weights = {}

    def training_step(self, batch, batch_idx):
        name = f"source {self.global_rank}"
        weight, self.weights[name] = self.weights.get(name, 1.0), 0.5
        return self.loss(batch) * weight


OUTSIDE = {}


class ReadsAGlobal(Classifier):
    def on_train_batch_start(self, batch, batch_idx):
        OUTSIDE["weight"] = 2.0 if self.global_rank == 2 and self.global_step else 1.0

    def training_step(self, batch, batch_idx):
        return self.loss(batch) * (OUTSIDE["weight"] if self.global_rank == 2 else 1.0)


class Iterates(Classifier):
    def __init__(self):
        super().__init__()
        self.weights = itertools.count(1)

    def training_step(self, batch, batch_idx):
        return self.loss(batch) / (next(self.weights) if self.global_step else 1)


class SetsItsLayers(Classifier):
    def on_train_batch_start(self, batch, batch_idx):
        self.net[1].train(self.global_rank != 2)
        self.net[2].p = 0.1 * self.global_rank


class MovesATeacherLater(MovingAverage):
    def training_step(self, batch, batch_idx):
        loss = self.loss(batch) * self.teacher(batch[0]).mean()
        if self.global_step > 1:
            super().training_step(batch, batch_idx)
        return loss


@pytest.mark.slow
def test_what_a_script_keeps_for_itself_gets_nobody_named_and_changes_no_bit():
    def scenario(rank):
        for make, warning, checked in [
            (KeepsItsOwnKey, "can't take on `module.weights[", [0]),
            (ReadsAGlobal, "is right on other shards", [0]),
            (Iterates, "advances an iterator", [0]),
            (MovesATeacherLater, "differently a second time", [0, 5]),
            (lambda: SetsItsLayers(noisy=True), None, [0, 4, 5]),
        ]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result, steps = spot(model=make(), check_every_n_steps=4, trainer={"max_epochs": 1})
            plain = train(model=make(), data=loader(SIZE, True), max_adversaries=0, trainer={"max_epochs": 1})
            assert (result.counts, steps[2], same_bits(result.state, plain.state)) == ({}, checked, True), make
            texts = [str(each.message) for each in caught if "unchecked" in str(each.message)]
            assert bool(texts) == (rank == 0 and warning is not None)
            assert all(warning in text for text in texts), texts

    run(scenario, 4)


class DrawsOnRankZero(Classifier):
    """From the step ``start`` on, in a way that a referee can't copy."""

    def __init__(self, start):
        super().__init__(noisy=True)
        self.start = start

    def training_step(self, batch, batch_idx):
        if torch.distributed.get_rank() == 0 and self.global_step >= self.start:
            torch.rand(3)
        return self.loss(batch)


@pytest.mark.slow
def test_a_script_that_sets_one_process_apart_gets_it_named_neither_for_its_own_shard_nor_as_a_referee():
    first = launch(lambda rank: spot(model=DrawsOnRankZero(1), check_every_n_steps=4)[0].counts, 4)[0]
    assert first.value == {}, first.trace
    assert any("drew other random numbers" in text and "unchecked" in text for text in first.warnings)
    for error in errors(lambda rank: spot(model=DrawsOnRankZero(0)), 4):
        assert "Spot checks don't work with this module" in error
