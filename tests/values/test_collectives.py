"""The strategy's collectives count each shard once, and a rank that feeds them false values is outvoted."""

import importlib
from argparse import Namespace
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import pytest
import torch
import torchmetrics

from lightning_draco import Adversary, DracoStrategy, FaultMonitor
from lightning_draco.protocol import values
from lightning_draco.views.syncing import place_tensors
from tests.ranks import errors, launch, run
from tests.training import Classifier, loader, make_trainer

SETTINGS = {"peer": {}, "server": {"topology": "server"}, "median": {"vote": "median"}}


def inside_fit(body, *callbacks, **options):
    """Call ``body(module, strategy)`` once during a fit, and return its result with the monitor's counts."""

    class Model(Classifier):
        def on_train_epoch_end(self):
            self.result = body(self, self.trainer.strategy)

    model, monitor = Model(), FaultMonitor()
    trainer = make_trainer(
        DracoStrategy(**options), max_epochs=1, limit_train_batches=1, callbacks=[*callbacks, monitor]
    )
    trainer.fit(model, loader())
    return model.result, monitor.counts


def collectives(liar):
    def body(module, strategy):
        lies = strategy.global_rank == liar
        own = 100.0 if lies else strategy.shard_index + 1.0
        total, joined, confusion = (
            torchmetrics.SumMetric(),
            torchmetrics.CatMetric(),
            torchmetrics.ConfusionMatrix("binary"),
        )
        total.update(own)
        joined.update(torch.full((int(own),), own))
        confusion.update(torch.tensor([lies, True]), torch.tensor([False, True]))
        masks = importlib.import_module("torchmetrics.detection.mean_ap").MeanAveragePrecision._gather_tuple_list
        return {
            **{name: strategy.reduce(torch.tensor(own), reduce_op=name).item() for name in ("sum", "mean", "max")},
            "ReduceOp": strategy.reduce(torch.tensor(own), reduce_op=torch.distributed.ReduceOp.MIN).item(),
            "long": strategy.reduce(torch.full((5000,), own), reduce_op="sum").unique().tolist(),
            "gathered": module.all_gather({"own": torch.tensor([own])})["own"].tolist(),
            "any": strategy.reduce_boolean_decision(lies, all=False),
            "all": strategy.reduce_boolean_decision(not lies),
            "one shard": [strategy.reduce_boolean_decision(own == 2, all=each) for each in (False, True)],
            "text": strategy.broadcast(Path(f"from {strategy.global_rank}" * 50), src=1).name[:6],
            "metrics": [total.compute().item(), joined.compute().tolist(), confusion.compute().tolist()],
            "masks": masks([(((2, 2), bytes([int(own)])),)]),
        }

    return body


@pytest.mark.slow
def test_every_collective_gives_the_honest_result_whoever_lies():
    importlib.import_module("torchmetrics.detection.mean_ap")
    cases = [(name, liar) for name in SETTINGS for liar in (None, 0, 3, 6)]  # rank 6 is a spare
    results = run(lambda rank: [inside_fit(collectives(liar), **SETTINGS[name]) for name, liar in cases], 7)
    expected = {"sum": 3, "mean": 1.5, "max": 2, "ReduceOp": 1, "long": [3], "gathered": [[1], [2]], "any": False}
    expected |= {"all": True, "one shard": [True, False], "text": "from 1", "metrics": [3, [1, 2, 2], [[2, 0], [0, 2]]]}
    expected |= {"masks": [(((2, 2), b"\1"),), (((2, 2), b"\2"),)]}
    for of_rank in results:
        assert [result for result, _ in of_rank] == [expected] * len(cases)
    for (name, liar), (_, counts) in zip(cases, results[0], strict=True):
        assert list(counts) == ([] if liar is None or name == "median" else [liar])


def test_the_median_vote_takes_values_that_differ_a_little():
    def body(module, strategy):
        rank = strategy.global_rank
        real, count = torch.tensor([1.0, 1.0 + 2**-20, torch.nan][rank]), torch.tensor([7, 8, 10**9][rank])
        return strategy.reduce(real).item(), strategy.reduce(count, reduce_op="sum").item()

    assert run(lambda rank: inside_fit(body, vote="median")[0], 3) == [(1.0 + 2**-20, 8)] * 3


def test_without_replicas_each_rank_is_a_shard_and_a_lie_gets_through():
    def total(module, strategy):
        return strategy.reduce(torch.tensor(strategy.shard_index + 1.0), reduce_op="sum").item()

    def scenario(rank):
        liar = Adversary(lambda own: own + 10, ranks=[1], target="metrics")
        return [inside_fit(total, *liars, code=code)[0] for code in ("cyclic", "repetition") for liars in ([], [liar])]

    assert run(scenario, 3) == [[6, 16, 1, 1]] * 3


def test_a_value_that_cannot_be_sent_fails_on_its_sender_before_anything_is(monkeypatch):
    monkeypatch.setattr(values, "MAX_VALUE_BYTES", 10_000)
    nested = []
    for _ in range(70):
        nested = [nested]

    def body(module, strategy):
        with pytest.raises(TypeError, match="A `function` can't be sent"):
            strategy.broadcast(inside_fit, src=strategy.global_rank)
        with pytest.raises(ValueError, match="nested more than 64 deep"):
            strategy.broadcast(nested, src=strategy.global_rank)
        with pytest.raises(ValueError, match="over the limit of 10,000"):
            strategy.all_gather(torch.zeros(5000))
        with pytest.raises(ValueError, match="`reduce_op='median'` is not one of"):
            strategy.reduce(torch.zeros(1), reduce_op="median")
        with pytest.raises(ValueError, match="`src=3`"):
            strategy.broadcast("text", src=3)
        return strategy.broadcast("still in step")

    assert run(lambda rank: inside_fit(body), 3) == [("still in step", {})] * 3


def test_broadcast_checks_numbers_where_it_can_and_warns_where_it_cannot():
    def scenario(rank):
        checked = inside_fit(lambda _, strategy: strategy.broadcast(0.5 if rank != 2 else 9.0))[0]
        return checked, inside_fit(lambda _, strategy: strategy.broadcast(None if rank else 0.25))[0]

    outcomes = launch(scenario, 3)
    assert [outcome.value for outcome in outcomes] == [(0.5, 0.25)] * 3
    assert sum("on the word of rank 0 alone" in warning for warning in outcomes[0].warnings) == 1


def test_a_source_that_contradicts_its_replicas_stops_the_job():
    for error in errors(lambda rank: inside_fit(lambda _, strategy: strategy.broadcast(0.5 if rank else 9.0)), 3):
        assert "sent other numbers than its replicas passed in" in error


@dataclass
class Config:
    rate: float
    started: datetime


def test_broadcast_takes_placeholders_and_common_objects():
    sent = [7, torch.tensor(0.5), Config(0.5, datetime(2020, 1, 2)), Namespace(folder=Path("runs"))]
    placeholders = [-1, torch.tensor(torch.nan), Config(0.0, datetime(1970, 1, 1)), None]

    def body(module, strategy):
        return [strategy.broadcast(each) for each in (placeholders if strategy.global_rank else sent)]

    assert run(lambda rank: inside_fit(body), 3) == [(sent, {})] * 3


def test_a_broadcast_tensor_is_on_the_device_only_if_it_was_on_its_source():
    placed = place_tensors({"a": torch.ones(1), "b": [torch.ones(1)]}, [True, False], torch.device("meta"))
    assert (placed["a"].device.type, placed["b"][0].device.type) == ("meta", "cpu")
