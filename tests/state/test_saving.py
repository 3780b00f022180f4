"""A checkpoint holds the voted state, and ``draco-verify`` tells whether a file still does."""

import json
import logging
import re
import shutil

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from lightning_draco import DracoError
from lightning_draco.state.auditor import Auditor
from lightning_draco.state.receipts import digest_of, main
from tests.ranks import errors, launch, run
from tests.state.support import After, Scheduled, every_epoch, fit, flip, flip_buffer, flip_moment, flip_weight
from tests.training import same_bits


class Average(pl.Callback):
    """Keeps a running average of one weight, and a note that only rank 0 has."""

    total, note = 0, None

    def on_train_epoch_end(self, trainer, module):
        self.total = self.total + module.net[-1].weight.detach()
        self.note = "rank 0's own" if trainer.is_global_zero else None

    def state_dict(self):
        return {"total": self.total}

    def on_save_checkpoint(self, trainer, module, checkpoint):
        checkpoint.update(copy=module.net[-1].weight.detach().clone(), note=self.note)


def corrupt(trainer):
    for action in (flip_weight, flip_moment, flip_buffer):
        action(trainer)
    trainer.lr_scheduler_configs[0].scheduler.gamma = 9.0


def load(path):
    return torch.load(path, weights_only=True)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The folders of a clean run and of one whose rank 0 rots just before it saves, and each rank's outcome."""
    root = tmp_path_factory.mktemp("saved")

    def scenario(rank):
        fit(Average(), every_epoch(root / "clean"), epochs=1)
        logging.basicConfig()
        logging.getLogger("lightning_draco").setLevel(logging.INFO)
        fit(Average(), After(3, 0, corrupt), every_epoch(root / "rotten"), epochs=1)

    outcomes = launch(scenario, 3)
    assert [outcome.trace for outcome in outcomes] == [""] * 3
    return root, outcomes


@pytest.fixture
def checkpoint(saved, tmp_path):
    return shutil.copytree(saved[0] / "rotten", tmp_path / "copy") / "3.ckpt"


def test_rank_zero_rots_just_before_it_saves_and_the_file_holds_the_clean_state(saved):
    clean, rotten = (load(saved[0] / name / "3.ckpt") for name in ("clean", "rotten"))
    assert same_bits(rotten["state_dict"], clean["state_dict"])
    assert rotten["state_dict"]._metadata == clean["state_dict"]._metadata
    for index, moments in clean["optimizer_states"][0]["state"].items():
        assert same_bits(rotten["optimizer_states"][0]["state"][index], moments)
    assert rotten["lr_schedulers"] == clean["lr_schedulers"]
    assert same_bits(rotten["callbacks"]["Average"], clean["callbacks"]["Average"])
    assert torch.equal(rotten["copy"], clean["copy"])
    assert rotten["note"] == "rank 0's own"
    assert rotten["callbacks"]["FaultMonitor"]["counts"] == {0: 1}
    assert digest_of(rotten) == digest_of(clean)


def test_without_the_votes_the_file_holds_the_rot(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(Auditor, "_adopt", lambda self, label, value, groups: value)
    monkeypatch.setattr("lightning_draco.state.checkpoints._replace", lambda own, voted: own)
    run(lambda rank: fit(Average(), After(3, 0, corrupt), every_epoch(tmp_path), epochs=1), 3)
    assert not same_bits(load(tmp_path / "3.ckpt")["state_dict"], load(saved[0] / "clean/3.ckpt")["state_dict"])
    assert main([str(tmp_path / "3.ckpt")]) == 1


def test_verify_passes_the_file_and_a_link_to_it(checkpoint, capsys):
    (link := checkpoint.with_name("link.ckpt")).symlink_to(checkpoint.name)
    assert main([str(checkpoint), str(link)]) == 0
    assert capsys.readouterr().out.count("OK, holds the state that ranks 0, 1, 2 recorded") == 2


CHANGES = {
    "weight": lambda saved: flip(saved["state_dict"]["net.0.weight"]),
    "moment": lambda saved: flip(saved["optimizer_states"][0]["state"][0]["exp_avg_sq"]),
    "scheduler": lambda saved: saved["lr_schedulers"][0].update(gamma=1.0),
    "step": lambda saved: saved.update(global_step=4),
    "seed": lambda saved: saved["draco"].update(seed=2),
    "average": lambda saved: flip(saved["callbacks"]["Average"]["total"]),
    "what is voted": lambda saved: saved["draco"].pop("voted"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_verify_fails_a_file_that_was_changed(checkpoint, change, capsys):
    content = load(checkpoint)
    CHANGES[change](content)
    torch.save(content, checkpoint)
    assert main([str(checkpoint)]) == 1
    assert "FAILED. It matches 0 of 3 receipts" in capsys.readouterr().err


def test_verify_says_what_is_missing_or_broken(checkpoint, capsys):
    receipts = checkpoint.parent / "draco-receipts" / "3.ckpt.d"
    (receipts / "rank-1.json").write_text('{"version": Infinity}')
    assert main([str(checkpoint)]) == 0
    (receipts / "rank-2.json").unlink()
    assert main([str(checkpoint)]) == 1
    shutil.rmtree(receipts)
    assert main([str(checkpoint)]) == 1
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    assert main([str(checkpoint), str(checkpoint.parent), "unknown://bucket/a.ckpt"]) == 1
    report = capsys.readouterr().err
    for reason in ("1 of 1 receipts, and needs 2", "has no receipts", "doesn't load", "no file at", "not known"):
        assert reason in report


def test_forged_receipts_fool_verify_but_not_the_digest_in_a_peers_log(saved, checkpoint):
    (digest,) = re.findall(r"\[rank: 1\] DRACO: \S+/3.ckpt has the digest (\w+)", saved[1][1].output)
    assert main([str(checkpoint), "--digest", digest]) == 0
    content = load(checkpoint)
    CHANGES["weight"](content)
    torch.save(content, checkpoint)
    for path in checkpoint.parent.glob("draco-receipts/3.ckpt.d/*"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"digest": digest_of(content)}))
    assert main([str(checkpoint)]) == 0
    assert main([str(checkpoint), "--digest", digest]) == 1


def test_a_failed_write_leaves_the_last_checkpoint_whole_and_raises_on_every_rank(tmp_path):
    def fill_the_disk(trainer):
        def half(checkpoint, path, storage_options):
            with open(path, "wb") as file:
                file.write(b"half a checkpoint")
            raise OSError(28, "No space left on device")

        trainer.strategy.checkpoint_io.save_checkpoint = half

    def scenario(rank):
        fit(After(4, 0, fill_the_disk), ModelCheckpoint(tmp_path, "only", enable_version_counter=False))

    for error in errors(scenario, 3):
        assert error.startswith(f"{DracoError.__name__}: Rank 0 could not save")
        assert "No space left on device" in error
    assert load(tmp_path / "only.ckpt")["global_step"] == 3
    assert main([str(tmp_path / "only.ckpt")]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["draco-receipts", "only.ckpt"]


def test_receipts_follow_their_files(tmp_path):
    class Saving(Scheduled):
        def on_fit_end(self):
            self.trainer.save_checkpoint(tmp_path / f"named-by-{self.global_rank}.ckpt", weights_only=True)

    run(lambda rank: fit(ModelCheckpoint(tmp_path, save_last="link"), model=Saving(), code="cyclic"), 3)
    names = ["epoch=1-step=6.ckpt", "named-by-0.ckpt"]
    assert sorted(path.stem for path in (tmp_path / "draco-receipts").iterdir()) == names
    assert main([str(tmp_path / name) for name in (*names, "last.ckpt")]) == 0
