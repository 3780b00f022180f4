"""One-off faults on two ranks, far apart, leave the clean run: each is healed in all that it has touched."""

import time

import pytest
import torch
from torchmetrics import CatMetric, MeanMetric
from torchmetrics.classification import MulticlassConfusionMatrix

from lightning_draco import DracoStrategy, FaultMonitor
from lightning_draco.state.capture import TrainingState
from tests.ranks import run
from tests.state.glitches import Glitch, Glitchy, usual_callbacks
from tests.state.support import Scheduled, fit
from tests.training import loader, make_trainer, same_bits, state_of


def glitchy(*glitches, sync=True, callbacks=usual_callbacks, **strategy):
    """Two epochs of six steps, each with three batches of validation. Returns all that must be the clean run's."""
    model, monitor = Glitchy(*glitches, sync=sync), FaultMonitor()
    options = {"callbacks": [*callbacks(), monitor], "limit_train_batches": 6, "gradient_clip_val": 1.0}
    trainer = make_trainer(DracoStrategy(seed=1, **strategy), **options)
    trainer.fit(model, loader(augment=True), loader(12, shuffle=False))
    assert model.struck == [glitch for glitch in glitches if glitch.rank == trainer.global_rank]
    return state_of(model), (model.history, trainer.global_step), set(monitor.counts)


def twice(place, bit=None):
    if place.startswith("validation"):
        return Glitch(1, 6, place, bit, batch=0), Glitch(2, 6, place, bit, batch=1)
    return Glitch(1, 1, place, bit), Glitch(2, 4, place, bit)


CASES = {
    "NaN after the vote": (twice("voted gradient"), {}),
    "NaN in a buffer, which is averaged too": (twice("updated buffer"), {}),
    "NaN losses": (twice("loss"), {}),
    "bad batches": (twice("input", 22), {}),
    "NaN in a metric alone": (twice("metric"), {}),
    "bad validation batches": (twice("validation input", 22), {}),
    "NaN in validation": (twice("validation input"), {}),
    "NaN in a monitor that isn't synced": (twice("validation input"), {"sync": False}),
    "buffers on the server topology": (twice("updated buffer"), {"topology": "server"}),
    "on the server topology": ((Glitch(0, 1, "voted gradient"), Glitch(2, 4, "loss")), {"topology": "server"}),
}


@pytest.fixture(scope="module")
def runs():
    def scenario(rank):
        found = {name: glitchy(*glitches, **options) for name, (glitches, options) in CASES.items()}
        return found | {"clean": glitchy()}

    return run(scenario, 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_two_glitches_leave_the_clean_model_and_metrics_and_name_no_other_rank(runs, name):
    for found in runs:
        (state, metrics, named), (clean_state, clean_metrics, nobody) = found[name], found["clean"]
        assert same_bits(state, clean_state)
        assert metrics == clean_metrics
        assert (named, nobody) == ({glitch.rank for glitch in CASES[name][0]}, set())


@pytest.mark.slow
def test_a_wrong_buffer_is_healed_in_another_shards_average_too():
    glitches = Glitch(1, 1, "updated buffer"), Glitch(3, 4, "updated buffer")
    for (clean, clean_metrics, _), (state, metrics, named) in run(lambda rank: (glitchy(), glitchy(*glitches)), 6):
        assert (same_bits(state, clean), metrics, named) == (True, clean_metrics, {1, 3})


class Evaluating(Scheduled):
    """Has a large total, one that keeps every prediction, and a list of outputs."""

    def __init__(self, *faults):
        super().__init__()
        self.faults, self.outputs = faults, []
        self.table, self.kept = MulticlassConfusionMatrix(100), CatMetric()

    def validation_step(self, batch, batch_idx):
        logits = self.net(batch[0]) * (-1 if (self.global_rank, batch_idx) in self.faults else 1)
        self.table.update(logits.argmax(1), batch[1])
        self.kept.update(logits[:, 0])
        self.outputs.append({"mean": logits.mean()})

    def on_validation_epoch_end(self):
        mean = self.all_gather(torch.stack([output["mean"] for output in self.outputs]).mean())
        self.results = self.table.compute().tolist(), self.kept.compute().tolist(), mean.tolist()


def test_large_and_growing_totals_and_collected_outputs_survive_two_bad_batches():
    def scenario(rank):
        models = Evaluating(), Evaluating((1, 66), (2, 70))
        for model in models:
            make_trainer(DracoStrategy()).validate(model, loader(72, batch_size=1, shuffle=False), verbose=False)
        return models[0].results == models[1].results

    assert run(scenario, 3) == [True] * 3


@pytest.mark.slow
def test_with_only_the_model_healed_the_same_glitches_give_a_wrong_model_or_a_wrong_end(runs, monkeypatch):
    monkeypatch.setattr(TrainingState, "capture", TrainingState.model)
    monkeypatch.setattr(TrainingState, "running_totals", lambda self: {})
    average_only = {"callbacks": lambda: usual_callbacks()[:1]}

    def scenario(rank):
        return glitchy(*twice("voted gradient"), **average_only), glitchy(*twice("validation input"))

    (averaged, _, _), (_, (_, steps), named) = run(scenario, 3)[0]
    assert averaged["net.0.weight"].isnan().all()
    assert (steps, named) == (6, {0})


def test_what_only_rank_zero_measures_names_nobody_and_stays_its_own():
    class Measuring(Scheduled):
        def __init__(self):
            super().__init__()
            self.seen = MeanMetric()

        def validation_step(self, batch, batch_idx):
            self.log("is first", float(self.global_rank == 0))
            self.log("seconds", time.perf_counter())
            if self.global_rank == 0:
                self.seen(7.0)
                self.log("only here", 1.0, rank_zero_only=True)

        def val_dataloader(self):
            return loader(shuffle=False)

    def scenario(rank):
        _, counts = fit(model=(model := Measuring()), audit_every_n_steps=1)
        return counts, model.trainer.callback_metrics["is first"].item(), model.seen.mean_value.item()

    assert run(scenario, 3) == [({}, 1, 7 * 24), ({}, 0, 0), ({}, 0, 0)]
