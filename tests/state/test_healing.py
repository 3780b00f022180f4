"""A rank with wrong state is repaired, so that it doesn't use up one of ``max_adversaries`` for good."""

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.precision import MixedPrecision

from lightning_draco import Adversary
from lightning_draco.state.auditor import Auditor
from tests.ranks import errors, launch, run
from tests.state.support import After, Scheduled, fit, flip, flip_buffer, flip_moment, flip_weight, read_events
from tests.training import distance, same_bits


def three_faults(first, second, third):
    return After(1, first, flip_weight), After(3, second, flip_moment), Adversary(ranks=[third], start_step=6)


@pytest.mark.parametrize(
    ("world_size", "ranks", "options"),
    [
        (3, (0, 1, 2), {}),
        (3, (2, 1, 0), {"topology": "server"}),
        pytest.param(7, (6, 0, 2), {}, marks=pytest.mark.slow),
    ],
)
def test_flips_in_weights_then_in_moments_then_a_liar_leave_the_clean_bits(tmp_path, world_size, ranks, options):
    def scenario(rank):
        return fit(epochs=3, **options), fit(*three_faults(*ranks), epochs=3, events=tmp_path / "events", **options)

    results = run(scenario, world_size)
    assert all(same_bits(state, results[0][0][0]) for of_rank in results for state, _ in of_rank)
    assert [counts for _, counts in results[0]] == [{}, dict(zip(ranks, (1, 1, 3), strict=True))]
    assert [rank for rank, kind in read_events(tmp_path / "events") if kind == "state"] == list(ranks[:2])


def test_without_healing_the_same_faults_end_the_job(monkeypatch):
    monkeypatch.setattr(Auditor, "check", lambda self: None)
    assert all("No quorum" in error for error in errors(lambda rank: fit(*three_faults(0, 1, 2), epochs=3), 3))


def test_the_cyclic_code_heals_its_workers_and_its_server():
    def scenario(rank):
        faults = After(1, 2, flip_weight), After(3, 0, flip_weight), Adversary(ranks=[1], start_step=6)
        options = {"code": "cyclic", "epochs": 3, "audit_every_n_steps": 5}
        return [fit(*each, model=Plain(), **options) for each in ((), faults)]

    class Plain(Scheduled):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9)

    results = run(scenario, 3)
    (clean, _), (healed, counts) = results[0]
    assert all(same_bits(of_rank[1][0], healed) for of_rank in results)
    assert distance(healed, clean) < 1e-5
    assert counts == {2: 1, 0: 1, 1: 3}


def test_the_median_vote_heals_a_worker():
    results = run(lambda rank: [fit(*each, vote="median")[0] for each in ((), [After(1, 1, flip_weight)])], 3)
    assert all(same_bits(state, results[0][0]) for of_rank in results for state in of_rank)


class Temperature(pl.Callback):
    """Owns a parameter that is trained with the module's."""

    def __init__(self):
        self.value = torch.nn.Parameter(torch.ones(1))

    def on_fit_start(self, trainer, module):
        trainer.optimizers[0].param_groups[0]["params"].append(self.value)
        module.net.register_forward_hook(lambda _, __, logits: logits * self.value)


def test_every_kind_of_state_is_healed_on_rank_zero_up_to_the_last_step():
    faults = {
        "none": lambda trainer: None,
        "weight": flip_weight,
        "buffer": flip_buffer,
        "rate": lambda trainer: trainer.optimizers[0].param_groups[0].update(lr=9.0),
        "lost moments": lambda trainer: trainer.optimizers[0].state.clear(),
        "scheduler": lambda trainer: setattr(trainer.lr_scheduler_configs[0].scheduler, "gamma", 9.0),
        "scaler": lambda trainer: trainer.precision_plugin.scaler.set_growth_interval(1),
        "a callback's parameter": lambda trainer: flip(trainer.optimizers[0].param_groups[0]["params"][-1]),
    }

    def attempt(step, action):
        plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=4))
        extra = Temperature()
        state, counts = fit(extra, After(step, 0, action), epochs=1, audit_every_n_steps=1, trainer={"plugins": plugin})
        return state | {"extra": extra.value.detach(), "scale": torch.tensor(plugin.scaler.get_scale())}, counts

    results = run(lambda rank: [*(attempt(1, action) for action in faults.values()), attempt(3, flip_weight)], 3)
    assert all(same_bits(state, results[0][0][0]) for of_rank in results for state, _ in of_rank)
    assert [list(counts) for _, counts in results[0]] == [[]] + [[0]] * len(faults)


def test_the_adversary_corrupts_state_and_is_healed():
    def scenario(rank):
        liar = Adversary("gaussian", target="state")
        return [fit(*each, audit_every_n_steps=1) for each in ((), [liar])]

    results = run(scenario, 3)
    assert all(same_bits(state, results[0][0][0]) for of_rank in results for state, _ in of_rank)
    assert set(results[0][1][1]) == {Adversary().liars(step, 3)[0] for step in range(6)}


def test_initial_weights_are_those_of_a_quorum_of_lanes_or_else_rank_zeros():
    def scenario(rank):
        rotten, unseeded = Scheduled(), Scheduled()
        if rank == 0:
            flip(rotten.net[0].weight)
        unseeded.net[0].weight.data += rank
        return [fit(model=model, epochs=1) for model in (Scheduled(), rotten, unseeded)]

    outcomes = launch(scenario, 3)
    assert all(same_bits(state, outcomes[0].value[0][0]) for outcome in outcomes for state, _ in outcome.value)
    assert [counts for _, counts in outcomes[0].value] == [{}, {0: 1}, {}]
    assert sum("initial weights were outvoted" in warning for warning in outcomes[0].warnings) == 1


def test_two_ranks_that_are_wrong_in_different_tensors_are_both_healed():
    faults = After(6, 0, flip_weight), After(6, 1, flip_moment)
    for (clean, _), (healed, counts) in run(lambda rank: (fit(), fit(*faults)), 3):
        assert same_bits(healed, clean)
        assert counts == {0: 1, 1: 1}


def test_state_that_no_majority_holds_is_an_error():
    def spoil(trainer):
        trainer.lightning_module.net[-1].weight.data += 1

    for error in errors(lambda rank: fit(After(6, 0, flip_weight), After(6, 1, spoil)), 3):
        assert "No quorum in 'audit' at epoch 2, step 6" in error
