"""From `s + 1` to `2s` replicas, in real jobs. The oracle is the default with as many shards."""

import functools
import os

import pytest
import pytorch_lightning as pl
import torch

from lightning_draco import Adversary
from lightning_draco.protocol.disputes import Disputes
from lightning_draco.step import replay
from tests.data.loaders import Stream
from tests.losses.project import Mishap, Project, assert_unharmed, launch_project, run_project, unbroken
from tests.ranks import errors, launch, run
from tests.state.support import After, flip_weight
from tests.step.modules import Gathers
from tests.training import Classifier, loader, same_bits, train

SHORT = {"max_epochs": 1, "limit_train_batches": 3}


@functools.cache
def default(world_size, nodes=1, s=1):
    return run(lambda rank: train(max_adversaries=s, trainer=SHORT), world_size, nodes=nodes)[0].state


@pytest.mark.parametrize(
    ("job", "oracle", "casts"),
    [
        pytest.param((4, 1, 1, 2), (6, 1, 1), [[0], [3]], id="4 ranks"),
        pytest.param((8, 4, 1, 2), (12, 3, 1), [[0, 1], [6, 7]], id="4 hosts of 2", marks=pytest.mark.slow),
        pytest.param((6, 1, 2, 3), (10, 1, 2), [[0, 2], [0, 1], [5]], id="s=2", marks=pytest.mark.slow),
    ],
)
def test_gradient_liars_at_every_step_change_no_bit_and_only_they_are_named(job, oracle, casts):
    world_size, nodes, s, replicas = job

    def scenario(rank):
        return [train(Adversary(ranks=cast), max_adversaries=s, replicas=replicas, trainer=SHORT) for cast in casts]

    for results in run(scenario, world_size, nodes=nodes):
        for cast, result in zip(casts, results, strict=True):
            assert same_bits(result.state, default(*oracle))
            assert (result.counts, result.lane_counts) == (dict.fromkeys(cast, 3), {})


@pytest.mark.slow
def test_without_referees_the_same_liar_stops_the_job(monkeypatch):
    monkeypatch.setattr(Disputes, "_work_for", lambda self, blame: None)
    for error in errors(lambda rank: train(Adversary(ranks=[0]), replicas=2, trainer=SHORT), 4):
        assert "compute the same shard, but no 2 of them agree" in error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "liar", "is_survived"),
    [("state", 0, True), ("state", 3, True), ("metrics", 1, False), ("protocol", 0, False)],
)
def test_under_the_other_targets_the_bits_are_the_same_or_the_job_stops_with_both_names(target, liar, is_survived):
    """The project syncs its loss in every step, which a wrong weight changes before any gradient is compared."""
    attack = Adversary("gaussian", ranks=[liar], target=target, start_step=2, stop_step=12)
    outcomes = launch_project([], 4, nodes=4, callbacks=[attack], replicas=2, epochs=2)
    if is_survived:
        assert_unharmed(outcomes, unbroken(6, epochs=2))
        assert set(outcomes[0].value.counts) == {liar}
    else:
        assert all(each.error.startswith("DracoError") for each in outcomes), outcomes[0].error
        assert any(f"(node-{liar})" in each.error and f"(node-{liar ^ 2})" in each.error for each in outcomes)


class Glitch(pl.Callback):
    """One process's first layer gives other outputs at step 2."""

    def on_train_start(self, trainer, pl_module):
        def hook(layer, inputs, output):
            return output + 1 if trainer.global_step == 2 else output

        if os.environ["LOCAL_RANK"] == "0":
            pl_module.net[0].register_forward_hook(hook)


@pytest.mark.slow
def test_a_fault_in_the_forward_pass_is_settled_in_the_logged_loss_and_healed_in_buffers_and_totals():
    outcomes = launch(lambda rank: run_project(rank, callbacks=[Glitch()], replicas=2, epochs=1), 4)
    reference = unbroken(2, epochs=1, max_adversaries=0)
    assert_unharmed(outcomes, reference)
    assert outcomes[0].value.counts == {0: 1}
    assert outcomes[0].value.logged("train_loss_step") == reference.logged("train_loss_step")


class SpoilsItsBatch(Classifier):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] + (os.environ["LOCAL_RANK"] == "2" and self.global_step == 2), batch[1]


@pytest.mark.slow
def test_a_wrong_batch_is_fetched_again_by_its_indices_and_one_from_a_stream_stops_the_job():
    def scenario(rank):
        clean, spoiled = (
            train(model=kind(noisy=True), replicas=2, trainer=SHORT) for kind in (Classifier, SpoilsItsBatch)
        )
        assert same_bits(clean.state, spoiled.state)
        assert spoiled.counts == {2: 1}
        train(model=SpoilsItsBatch(), data=torch.utils.data.DataLoader(Stream(rank % 2, 2), batch_size=4), replicas=2)

    for error in errors(scenario, 4):
        assert "couldn't compute it again: its replicas had different batches" in error
        assert "What differed first is the batch" in error


class Weighted(Classifier):
    """From step 1 on, shard 0 has a weight that shard 1 has another of, or lacks. Rank 2 then goes by shard 1's."""

    def __init__(self, of_shard_one):
        super().__init__()
        self.weights, self.of_shard_one = {}, of_shard_one

    def training_step(self, batch, batch_idx):
        return self.loss(batch) * self.weights.get("source", 1.0)

    def on_train_batch_end(self, *_):
        self.weights = {"source": 3.0} if self.global_rank == 0 else dict(self.of_shard_one)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("of_shard_one", "reason"),
    [({"source": 2.0}, "depends on an attribute"), ({}, "can't take on `module.weights['source']`")],
)
def test_a_liar_cannot_win_with_the_gradient_that_a_referees_own_state_gives(of_shard_one, reason, monkeypatch):
    def scenario(rank):
        return train(model=Weighted(of_shard_one), data=loader(), replicas=2, trainer=SHORT)

    assert all(reason in error for error in errors(scenario, 4))
    monkeypatch.setattr(replay, "_with_state", lambda source, *_: source)
    assert set(run(scenario, 4)[0].counts) == {0}


@pytest.mark.slow
def test_a_step_that_syncs_is_warned_of_at_the_start_and_trains_while_nobody_lies():
    outcomes = launch(lambda rank: train(model=Gathers(), data=loader(), replicas=2, trainer=SHORT), 4)
    assert [each.value.steps for each in outcomes] == [3] * 4
    warned = [
        sum("No other rank can compute" in text and "syncs" in text for text in each.warnings) for each in outcomes
    ]
    assert warned == [1, 0, 0, 0]


class Stateless(Project):
    def training_step(self, batch, batch_idx):
        self.seen = 0
        return super().training_step(batch, batch_idx)


def stateless():
    return {"model": Stateless()}


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "first_lie"), [(dict, 4), (stateless, 3)])
def test_after_a_lane_is_killed_on_6_hosts_a_liar_is_settled_by_referees(variant, first_lie):
    """The lane is lost in step 3, before which nothing was copied. That does for a step that keeps no count."""
    liar, mishap = Adversary(ranks=[0], start_step=first_lie), Mishap("kill", 3, "step", 0, returns=False)
    outcomes = launch_project([mishap], 6, nodes=6, callbacks=[liar], epochs=2, variant=variant)
    assert_unharmed(outcomes, unbroken(6, epochs=2, variant=variant), present=[0, 1, 4, 5])
    assert outcomes[0].value.counts == {0: 16 - first_lie}
    assert "A wrong gradient is now computed again on other ranks" in outcomes[0].output


def test_a_spare_makes_up_the_quorum_that_heals_a_replicas_weights():
    results = run(lambda rank: train(After(2, 1, flip_weight), replicas=2, trainer=SHORT), 3)
    assert all(same_bits(result.state, default(3)) for result in results)
    assert set(results[0].counts) == {1}
