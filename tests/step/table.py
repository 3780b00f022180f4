"""Runs a table of cases clean, under attack and under a reference. One set of processes serves all cases."""

import copy
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta

import pytest
import pytorch_lightning as pl
from torch.utils.data import DistributedSampler

from lightning_draco import Adversary, DracoStrategy, FaultMonitor
from tests.ranks import run
from tests.training import Classifier, distance, loader, make_trainer, same_bits, state_of


def plain_data(scale):
    # One process with larger batches needs the order that Lightning gives to shards.
    sampler = DistributedSampler(range(32), num_replicas=1, rank=0) if scale > 1 else None
    return loader(32, batch_size=4 * scale, shuffle=sampler is None, sampler=sampler)


@dataclass
class Case:
    """One way to train.

    Attributes:
        model: Makes the module.
        data: Makes the loaders, with batches that many times the usual size.
        options: Makes the Trainer's arguments.
        drive: Runs the Trainer.
        reference: "ddp"; "single", one process with the global batch, where DDP can't train the case; or "uncoded",
            one rank a shard, where the random numbers are our own.
        refusal: Part of the reason for which the cyclic code refuses the case.
        tolerance: Of the relative distance to a reference that adds in another order.
    """

    model: Callable = Classifier
    data: Callable = plain_data
    options: Callable = dict
    drive: Callable = lambda trainer, model, data: trainer.fit(model, data)
    reference: str = "ddp"
    refusal: str | None = None
    tolerance: float = 1e-5
    namespace: object = pl


@dataclass
class Result:
    state: dict = field(default_factory=dict)
    notes: list = field(default_factory=list)  # what the module saw of its own shard
    suspects: dict = field(default_factory=dict)
    error: str | None = None
    trace: str = ""


def draco(**options):
    return DracoStrategy(**({"seed": 1, "timeout": timedelta(seconds=90)} | options))


def play(case, strategy, *callbacks, scale=1):
    """Run one case on this rank. An error is part of the result, so that the next case still runs."""
    monitor = FaultMonitor()
    try:
        options, model = case.options(), case.model()
        callbacks = [*options.pop("callbacks", []), *callbacks, *([] if isinstance(strategy, str) else [monitor])]
        trainer = make_trainer(strategy, case.namespace, callbacks=callbacks, **options)
        case.drive(trainer, model, case.data(scale))
    except Exception as error:
        return Result(error=f"{type(error).__name__}: {error}", trace=traceback.format_exc())
    return Result(state_of(model), getattr(model, "notes", []), dict(monitor.counts))


def names(cases, **marked):
    """The cases' names as parameters of a test. Each keyword is a mark, and lists the cases that get it."""
    marks = {name: getattr(pytest.mark, mark) for mark, listed in marked.items() for name in listed}
    assert set(marks) <= set(cases)
    return [pytest.param(name, marks=marks.get(name, ())) for name in cases]


def selected(request, cases):
    """The cases that the chosen tests need of a fixture, so that ``-k`` saves the time of the others."""
    items = [item for item in request.session.items if getattr(item, "module", None) is request.module]
    users = [item for item in items if {request.fixturename, "name"} <= set(item.fixturenames)]
    names = {item.callspec.params["name"] for item in users}
    return {name: case for name, case in cases.items() if name in names}


def run_each(cases, world_size, function):
    """Return ``function(case)`` by the case's name, then by rank."""
    if not cases:
        return {}
    by_rank = run(lambda rank: {name: function(case) for name, case in cases.items()}, world_size, timeout=900)
    return {name: [results[name] for results in by_rank] for name in cases}


def succeeded(results):
    assert not any(result.error for result in results), "\n".join({result.trace[-900:] for result in results})
    return results


def assert_near(result, reference, case):
    error = distance(result.state, reference.state)
    print(f"relative distance to the reference: {error:.1e}")
    assert error < case.tolerance


def each_case(cases, world_size, strategy, *liars):
    return run_each(cases, world_size, lambda case: play(case, strategy(), *map(copy.copy, liars)))


def references(cases, shards):
    """What each case gives with no redundancy and no liar."""

    def distributed(case):
        return play(case, "ddp_find_unused_parameters_true" if case.reference == "ddp" else draco(max_adversaries=0))

    alone = {name: case for name, case in cases.items() if case.reference == "single"}
    results = run_each({name: case for name, case in cases.items() if name not in alone}, shards, distributed)
    return results | run_each(alone, 1, lambda case: play(case, "auto", scale=shards))


class Repetition:
    """Six ranks, so two shards, with a liar drawn anew at each step."""

    def __init__(self, cases):
        self.cases = cases
        self.attacked = each_case(cases, 6, draco, Adversary())
        self.references = references(cases, 2)
        # The other references are clean runs that must match to the bit.
        self.clean = each_case({name: case for name, case in cases.items() if case.reference == "single"}, 6, draco)

    def check(self, name):
        attacked, reference = succeeded(self.attacked[name]), succeeded(self.references[name])
        clean = succeeded(self.clean.get(name, reference))
        assert attacked[0].suspects
        assert not clean[0].suspects
        assert_near(attacked[0], reference[0], self.cases[name])
        assert all(same_bits(result.state, clean[0].state) for result in attacked)
        assert [result.notes for result in attacked] == [result.notes for result in clean[:2]] * 3


class Cyclic:
    """Four ranks, so that no rank holds every shard. The last one lies throughout."""

    def __init__(self, cases):
        self.cases = cases
        self.attacked = each_case(cases, 4, lambda: draco(code="cyclic"), Adversary(ranks=[3]))
        self.references = references({name: case for name, case in cases.items() if not case.refusal}, 4)

    def check(self, name):
        case, attacked = self.cases[name], self.attacked[name]
        if case.refusal:
            errors = [result.error or "" for result in attacked]
            assert any(case.refusal in error and "code='repetition'" in error for error in errors), errors
            assert all(errors)
            return
        reference = succeeded(self.references[name])
        assert set(succeeded(attacked)[0].suspects) == {3}
        assert all(same_bits(result.state, attacked[0].state) for result in attacked)
        assert_near(attacked[0], reference[0], case)
        if case.reference != "single":
            assert [result.notes for result in attacked] == [result.notes for result in reference]
