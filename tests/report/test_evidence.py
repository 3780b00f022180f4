"""What an event says about a fault whose cause is known, in real jobs."""

import json
import os

import pytest
import torch

from lightning_draco import Adversary, DracoStrategy, FaultMonitor
from lightning_draco.cli.report import main
from lightning_draco.protocol.roster import Device
from lightning_draco.state.differences import Allowance
from tests.ranks import launch, run
from tests.training import Classifier, loader, make_trainer, same_bits, state_of


class Faulty(Classifier):
    """At step 1, in the first of its batches, one rank gets exactly one thing wrong."""

    def __init__(self, rank=None, fault=None):
        super().__init__(noisy=True)
        self.faulty, self.fault = rank, fault

    def strikes(self, fault):
        is_first = self.trainer.fit_loop.epoch_loop.batch_idx % self.trainer.accumulate_grad_batches == 0
        return (self.global_rank, self.global_step, fault) == (self.faulty, 1, self.fault) and is_first

    def training_step(self, batch, batch_idx):
        inputs = batch[0]
        if self.strikes("batch"):
            inputs[0, :3] += 0.5
        if self.strikes("random state"):
            torch.rand(1)
        if self.strikes("weights"):
            self.net[4].bias.data[:2] += 0.25
        loss = self.loss(batch)
        return loss + self.net[-1].bias[0] * (torch.nan if self.strikes("arithmetic") else 0)


# The tensor, how many of its values differ, how many it has, and by how much.
EVIDENCE = {
    "batch": ("batch[0]", 3, 32, 0.5),
    "weights": ("net.4.bias", 2, 3, 0.25),
    "arithmetic": ("net.4.bias.grad", 1, 3, None),
}
# The faulty rank, the strategy's options and the Trainer's. Rank 0 is in another group than rank 3.
SETUPS = {
    "peer": (3, {}, {}),
    "rank 0, accumulating": (0, {}, {"accumulate_grad_batches": 2}),
    "server": (3, {"topology": "server"}, {}),
    "cyclic": (3, {"code": "cyclic"}, {}),
}
CAUSES = ("batch", "random state", "weights", "arithmetic")


def fit(path, model, *callbacks, strategy=None, steps=3, **trainer):
    callbacks = [*callbacks, FaultMonitor(path)]
    make_trainer(
        DracoStrategy(seed=1, **(strategy or {})), callbacks=callbacks, max_steps=steps, max_epochs=-1, **trainer
    ).fit(model, loader(96))
    return state_of(model)


def read(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("evidence")

    def scenario(rank):
        os.environ["SLURM_JOB_ID"] = "8812"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("lightning_draco.step.environment.identify", lambda _: Device(rank % 2, f"GPU-{rank}"))
            for name, (faulty, strategy, trainer) in SETUPS.items():
                for cause in CAUSES:
                    fit(folder / f"{name}-{cause}", Faulty(faulty, cause), strategy=strategy, **trainer)

    run(scenario, 6, nodes=3)
    return folder


@pytest.mark.parametrize("cause", CAUSES)
@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.slow
def test_each_cause_is_given_for_a_fault_that_has_it(folder, setup, cause, capsys):
    events, rank = read(folder / f"{setup}-{cause}"), SETUPS[setup][0]
    assert {event["rank"] for event in events} == {rank}
    (event,) = [event for event in events if event["kind"] == "gradient"]
    assert (event["step"], event["cause"]) == (1, cause)
    assert (event["device"], event["uuid"], event["job"]) == (rank % 2, f"GPU-{rank}", "8812")
    found = tuple(event[key] for key in ("tensor", "differing", "size", "max_difference"))
    if setup == "cyclic" and cause in ("random state", "arithmetic"):
        assert found == (None,) * 4, "no other rank holds the same gradient"
    elif cause == "random state":
        assert found[:3] == ("net.4.bias.grad", 3, 3)
    else:
        assert (*found[:3], found[3] and round(found[3], 5)) == EVIDENCE[cause]
    assert (event["advice"] is None) == (cause != "random state")
    assert main([str(folder / f"{setup}-{cause}"), "--exclude"]) == 0
    assert capsys.readouterr().out.strip() == ("" if cause == "random state" else f"node-{rank // 2}")


class Previewing(Classifier):
    def training_step(self, batch, batch_idx):
        if self.global_rank == 0:
            torch.randperm(4)
        return self.loss(batch)


class Sampling(Classifier):
    def on_train_batch_end(self, outputs, batch, batch_idx):
        if self.global_rank == 0:
            self.net(batch[0])


class Unfindable(Classifier):
    def training_step(self, batch, batch_idx):
        return self.loss(batch) * (2 if self.global_step % 3 == self.global_rank else 1)


def test_what_the_script_does_is_said_to_be_that_and_no_host_is_to_be_drained(tmp_path, capsys):
    def scenario(rank):
        fit(tmp_path / "preview", Previewing(noisy=True), steps=8)
        fit(tmp_path / "samples", Sampling(noisy=True), steps=8)
        fit(tmp_path / "turns", Unfindable(), steps=6)

    outcomes = launch(scenario, 3, nodes=3)
    assert outcomes[0].output.count("No host to drain.") == 3
    phrases = {"preview": "Rank 0 drew other", "samples": "in training mode", "turns": "Every member of a group"}
    for name, phrase in phrases.items():
        assert sum(phrase in line for each in outcomes for line in each.output.splitlines() if "At step" in line) == 1
        assert phrase in read(tmp_path / name)[-1]["advice"]
        assert (main([str(tmp_path / name), "--exclude"]), capsys.readouterr().out.strip()) == (0, "")


def test_a_rank_that_lies_at_every_step_is_looked_into_a_few_times(tmp_path):
    run(lambda rank: fit(tmp_path / "events", Classifier(), Adversary(ranks=[2]), steps=30), 3)
    events = read(tmp_path / "events")
    assert [event["step"] for event in events] == list(range(30))
    assert [event["step"] for event in events if event["cause"]] == [0, 1, 2, 3, 25]
    allowance = Allowance()
    assert sum(allowance.take(2, step) for step in range(10_000)) == 403
    assert allowance.take(1, 10_000)


class Assigning(Classifier):
    def __init__(self, faulty=None):
        super().__init__()
        self.automatic_optimization, self.faulty, self.weights = False, faulty, []

    def training_step(self, batch, batch_idx):
        loss = self.loss(batch) * (-1 if (self.global_rank, self.global_step) == (self.faulty, 1) else 1)
        for parameter, gradient in zip(self.parameters(), torch.autograd.grad(loss, [*self.parameters()]), strict=True):
            parameter.grad = gradient
        self.optimizers().step()
        self.weights.append(state_of(self))


def test_an_assigned_gradient_is_repaired_in_its_step_with_one_shard(tmp_path):
    def scenario(rank):
        models = Assigning(), Assigning(faulty=1)
        for model in models:
            fit(tmp_path / "events", model)
        return [same_bits(*pair) for pair in zip(*(model.weights for model in models), strict=True)]

    assert run(scenario, 3) == [[True] * 3] * 3
    assert [(each["step"], each["rank"], each["kind"]) for each in read(tmp_path / "events")] == [(1, 1, "gradient")]
