"""Bytes from another rank never reach an unrestricted unpickler."""

import pickle
from pathlib import Path

import pytest
import torch

from lightning_draco import DracoStrategy
from lightning_draco.cli.verify import main
from lightning_draco.digest.payload import Payload
from lightning_draco.protocol import codec, values
from tests.ranks import errors, launch, run
from tests.training import Classifier, loader, make_trainer
from tests.values.test_collectives import inside_fit


class Marker:
    """Unpickling it creates an empty file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def send_pickles(marker):
    """From now on this rank sends a pickle in place of every value."""
    values._encode = lambda *_: Payload([pickle.dumps(Marker(marker))])


def test_under_ddp_the_pickle_creates_its_marker(tmp_path):
    class Model(Classifier):
        def on_train_start(self):
            self.trainer.strategy.broadcast(Marker(tmp_path / "marker"))

    run(lambda rank: make_trainer("ddp", max_steps=1).fit(Model(), loader()), 2)
    assert (tmp_path / "marker").exists()


def reduce_with_pickles_from(liars, marker, **options):
    def body(module, strategy):
        honest = values._encode
        if strategy.global_rank in liars:
            send_pickles(marker)
        # The median vote reads values only if no two are the same.
        total = strategy.reduce(torch.tensor(1.5 if options and strategy.is_global_zero else 2.0)).item()
        values._encode = honest
        return total

    return lambda rank: inside_fit(body, **options)


def test_the_exact_vote_outvotes_a_pickle_and_names_its_sender(tmp_path):
    for total, counts in run(reduce_with_pickles_from([1], tmp_path / "marker"), 3):
        assert (total, list(counts)) == (2.0, [1])


def test_the_median_vote_reads_a_pickle_and_drops_it(tmp_path):
    assert [total for total, _ in run(reduce_with_pickles_from([1], tmp_path / "marker", vote="median"), 3)] == [2] * 3
    assert not (tmp_path / "marker").exists()


def test_a_pickle_that_wins_the_exact_vote_is_refused(tmp_path):
    """Only a winner is ever decoded, so it takes more liars than allowed to get that far."""
    for error in errors(reduce_with_pickles_from([1, 2], tmp_path / "marker"), 3):
        assert "A message from another rank is malformed" in error
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(("liars", "options"), [([1], {"vote": "median"}), ([1, 2], {})])
def test_with_a_decoder_that_unpickles_both_would_create_the_marker(tmp_path, monkeypatch, liars, options):
    def lenient(data, opaque=None, decode=codec.decode):
        raw = data.numpy().tobytes()
        return pickle.loads(raw) if raw.startswith(pickle.PROTO) else decode(data, opaque)

    monkeypatch.setattr(codec, "decode", lenient)
    launch(reduce_with_pickles_from(liars, tmp_path / "marker", **options), 3)
    assert (tmp_path / "marker").exists()


def test_a_pickle_in_place_of_a_broadcast_is_refused(tmp_path):
    def body(module, strategy):
        if strategy.is_global_zero:
            send_pickles(tmp_path / "marker")
        return strategy.broadcast("a path")

    for outcome in launch(lambda rank: inside_fit(body), 3)[1:]:
        assert "A message from another rank is malformed" in outcome.error
    assert not (tmp_path / "marker").exists()


def test_a_pickle_inside_a_checkpoint_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "planted.ckpt"
    torch.save({"state_dict": Classifier().state_dict(), "extra": Marker(tmp_path / "marker")}, path)
    # This makes `torch.load` unpickle freely wherever its caller leaves the choice open.
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    for error in errors(lambda rank: make_trainer(DracoStrategy()).fit(Classifier(), loader(), ckpt_path=path), 3):
        assert error.startswith("UnpicklingError")
    assert main([str(path)]) == 1
    assert not (tmp_path / "marker").exists()
    torch.load(path, weights_only=False)
    assert (tmp_path / "marker").exists()
