import re
from datetime import timedelta

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.loops.fetchers import _DataFetcher

from lightning_draco import Adversary, DracoError, DracoStrategy, FaultMonitor, PhaseTimer
from tests.ranks import errors, launch, run
from tests.training import Classifier, loader, same_bits, train


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"code": "cylic"}, ValueError, "Did you mean 'cyclic'"),
        ({"aggregator": "geometric-median"}, ValueError, "Did you mean 'geometric_median'"),
        ({"max_adversary": 1}, TypeError, "max_adversary"),
        ({"max_adversaries": -1}, ValueError, "at least 0"),
        ({"max_adversaries": 1.0}, TypeError, "must be an integer"),
        ({"audit_every_n_steps": 0}, ValueError, "at least 1"),
        ({"timeout": 60}, TypeError, "timedelta"),
        ({"timeout": timedelta(0)}, ValueError, "positive"),
        ({"start_method": "frok"}, ValueError, "Did you mean 'fork'"),
        ({"code": "cyclic", "aggregator": "krum"}, ValueError, "decodes only the sum"),
        ({"code": "cyclic", "topology": "peer"}, ValueError, "needs a server"),
        ({"code": "none", "vote": "median"}, ValueError, "takes no vote"),
    ],
)
def test_a_bad_option_is_refused_at_once(options, kind, message):
    with pytest.raises(kind, match=message):
        DracoStrategy(**options)


@pytest.mark.parametrize(
    ("options", "devices", "message"),
    [
        ({}, 2, "needs at least 3 ranks, but the job has 2"),
        ({"code": "cyclic", "max_adversaries": 2}, 4, "needs at least 5 ranks"),
        ({"code": "none", "aggregator": "krum"}, 3, "(?i)krum.*5"),
    ],
)
def test_too_few_ranks_are_refused_before_any_starts(options, devices, message):
    with pytest.raises(ValueError, match=message):
        pl.Trainer(strategy=DracoStrategy(**options), accelerator="cpu", devices=devices)


def test_the_cyclic_code_warns_where_its_accuracy_ends():
    with pytest.warns(UserWarning, match="hide errors in the cyclic code's rounding"):
        DracoStrategy(code="cyclic", max_adversaries=8)


@pytest.mark.parametrize("callback", [Adversary, FaultMonitor, PhaseTimer])
def test_our_callbacks_refuse_another_strategy(callback, tmp_path):
    trainer = pl.Trainer(accelerator="cpu", callbacks=[callback()], default_root_dir=tmp_path, max_steps=1)
    with pytest.raises(ValueError, match=f"`{callback.__name__}` needs a `DracoStrategy`"):
        trainer.fit(Classifier(), loader())
    assert trainer.global_step == 0


def test_the_shard_is_not_guessed_before_the_ranks_start():
    trainer = pl.Trainer(strategy=DracoStrategy(start_method="fork"), accelerator="cpu", devices=7)
    assert trainer.strategy.num_shards == 2
    with pytest.raises(DracoError, match="Read `shard_index` in `setup"):
        _ = trainer.strategy.shard_index


def test_ranks_whose_settings_differ_are_named_with_their_nodes():
    def scenario(rank):
        if rank == 1:
            torch.__version__ = torch.torch_version.TorchVersion("2.99.0")
        train(max_adversaries=0 if rank == 2 else 1)

    for error in errors(scenario, 3, nodes=3):
        assert "`max_adversaries` is 1 on ranks 0 (node-0), 1 (node-1), but 0 on rank 2 (node-2)" in error
        assert "2.99.0 on rank 1 (node-1)" in error


def test_no_quorum_raises_on_every_rank_with_no_update():
    def scenario(rank):
        model = Classifier()
        try:
            train(Adversary("gaussian", ranks=[1, 3]), model=model)
        finally:
            assert same_bits(model.state_dict(), Classifier().state_dict())

    outcomes = launch(scenario, 6)
    for outcome in outcomes:
        assert re.match(r"DracoError: No quorum .* step 0: ranks 1 \(.*\), 3 \(.*\), 5 \(", outcome.error)
    assert any("controls 2 ranks, more than `max_adversaries=1`" in text for text in outcomes[0].warnings)


def test_a_set_up_that_fails_half_way_leaves_lightning_unpatched(monkeypatch):
    def scenario(rank):
        fetch = _DataFetcher.__next__
        with pytest.raises(ZeroDivisionError):
            train(max_adversaries=0)
        return _DataFetcher.__next__ is fetch

    monkeypatch.setattr("lightning_draco.compat.decisions.vote_on_resuming", lambda *_: 1 / 0)
    assert run(scenario, 1) == [True]
