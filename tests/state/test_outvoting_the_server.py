"""Rank 0 decodes on the server topology, but its own state counts only as far as a majority shares it."""

import pytest
import torch

from lightning_draco.state.auditor import Auditor
from tests.ranks import run
from tests.state.glitches import Glitch, Glitchy, usual_callbacks
from tests.state.support import After, fit, flip_weight
from tests.training import distance, same_bits

pytestmark = pytest.mark.slow


def test_rank_zeros_wrong_weight_is_healed_and_goes_to_no_other_group():
    def scenario(rank):
        glitches = Glitch(0, 1, "weight", 24), Glitch(3, 3, "input", 22), Glitch(5, 4, "average", 22)
        return [fit(usual_callbacks()[0], model=Glitchy(*each), topology="server") for each in ((), glitches)]

    for (clean, _), (healed, counts) in run(scenario, 6):
        assert same_bits(healed, clean)
        assert set(counts) == {0, 3, 5}


class Plain(Glitchy):
    """Adam would scale up the cyclic code's rounding."""

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


class OnUnlikeHardware(Plain):
    """No two ranks compute the same bits."""

    def on_after_batch_transfer(self, batch, _):
        return batch[0] * (1 + 1e-6 * self.global_rank), batch[1]

    def on_train_batch_end(self, *_):
        self.net[-1].weight.data *= 1 + 1e-6 * self.global_rank


CASES = {
    "cyclic": (Plain, {"code": "cyclic"}),
    "median": (Plain, {"vote": "median"}),
    "unlike hardware": (OnUnlikeHardware, {"vote": "median"}),
}


def spoiled(kind, options, accumulation=1):
    """The clean run, and one with a NaN in rank 0's input. It is the first of its step's batches."""
    models = kind(), kind(Glitch(0, 1, "input"))
    trainer = {"accumulate_grad_batches": accumulation, "limit_train_batches": 4}
    return [fit(usual_callbacks()[0], model=model, trainer=trainer, **options) for model in models]


@pytest.mark.parametrize("name", CASES)
def test_a_bad_input_on_rank_zero_spoils_neither_the_buffers_nor_the_average(name):
    for of_rank in run(lambda rank: [spoiled(*CASES[name], accumulation) for accumulation in (1, 2)], 3):
        for (clean, nobody), (healed, counts) in of_rank:
            assert distance(healed, clean) < 1e-4
            assert (nobody, set(counts)) == ({}, {0})


def test_with_rank_zeros_buffers_taken_unchecked_they_are_nan(monkeypatch):
    monkeypatch.setattr(Auditor, "compare_buffers", lambda self: None)
    _, (state, _) = run(lambda rank: spoiled(*CASES["cyclic"]), 3)[1]
    assert state["net.1.running_var"].isnan().all()


class PerShard(Plain):
    """Two of three shards happen to agree on both its count and its class weights."""

    def __init__(self):
        super().__init__()
        self.register_buffer("tokens", torch.tensor(0))

    def setup(self, stage):
        self.class_weights = torch.ones(3) + (self.trainer.strategy.shard_index > 0)

    def on_train_batch_end(self, *_):
        self.tokens += 16 if self.trainer.strategy.shard_index else 10

    def on_save_checkpoint(self, checkpoint):
        checkpoint["class_weights"] = self.class_weights


def test_with_no_replicas_what_is_a_shards_own_outvotes_nothing():
    def scenario(rank):
        results = []
        for code in ("cyclic", "none"):
            state, counts = fit(model=(model := PerShard()), code=code, audit_every_n_steps=2)
            results.append((state["tokens"].item(), model.class_weights[0].item(), counts))
        return results

    assert run(scenario, 3) == [[(60, 1 + (rank > 0), {})] * 2 for rank in range(3)]


def test_with_no_majority_an_outvoted_rank_zero_is_not_the_source():
    def scenario(rank):
        def wreck(trainer):
            trainer.lightning_module.net[-1].weight.data *= -5

        return [fit(*faults, model=OnUnlikeHardware(), vote="median") for faults in ((), [After(2, 0, wreck)])]

    for (clean, _), (healed, counts) in run(scenario, 3):
        assert distance(healed, clean) < 1e-4
        assert counts == {0: 1}


def test_a_checkpoint_that_only_rank_zero_reads_wrongly_is_outvoted(tmp_path):
    class Saving(Plain):
        def on_train_end(self):
            self.trainer.save_checkpoint(tmp_path / "right.ckpt")
            flip_weight(self.trainer)
            self.trainer.save_checkpoint(tmp_path / "wrong.ckpt")

    def scenario(rank):
        fit(model=Saving(), epochs=1, code="cyclic")
        names = "right", "right" if rank else "wrong", "right" if rank else "missing"
        return [fit(model=Plain(), resume=tmp_path / f"{name}.ckpt", code="cyclic") for name in names]

    for (clean, _), (outvoted, counts), (sent, _) in run(scenario, 3):
        assert (same_bits(outvoted, clean), same_bits(sent, clean), counts) == (True, True, {0: 1})
