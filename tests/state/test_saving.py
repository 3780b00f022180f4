"""A checkpoint holds the voted state, and ``draco-verify`` tells whether a file still does."""

import json
import logging
import re
import shutil
import time
from fractions import Fraction
from unittest import mock

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from lightning_draco import DracoError
from lightning_draco.cli.verify import main
from lightning_draco.state.auditor import Auditor
from lightning_draco.state.voted import digest_of, voted_part, with_voted_part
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
    return shutil.copytree(saved[0], tmp_path / "copy") / "rotten" / "3.ckpt"


def receipts_of(path):
    return path.parents[1] / ".draco-receipts" / path.parent.name / f"{path.name}.d"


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
    monkeypatch.setattr(Auditor, "audit_everything", lambda self: None)
    monkeypatch.setattr("lightning_draco.state.checkpoints.with_voted_part", lambda own, voted: own)
    monkeypatch.setattr("lightning_draco.state.files.digest_of", lambda checkpoint: mock.ANY)
    run(lambda rank: fit(Average(), After(3, 0, corrupt), every_epoch(tmp_path), epochs=1), 3)
    assert not same_bits(load(tmp_path / "3.ckpt")["state_dict"], load(saved[0] / "clean/3.ckpt")["state_dict"])
    assert main([str(tmp_path / "3.ckpt")]) == 1


class Timed(Average):
    """Beside its average it keeps a count, a clock, and a sample that only rank 0 fills in."""

    def __init__(self):
        self.count, self.sample = 0, torch.zeros(2)

    def on_train_batch_end(self, trainer, *_):
        self.count += 1
        self.sample += trainer.is_global_zero

    def state_dict(self):
        return {"pair": (self.total.clone(), time.perf_counter()), "count": self.count, "sample": self.sample}


def test_a_callback_with_a_clock_is_saved_healed_and_its_weights_are_voted(saved, tmp_path):
    def miscount(trainer):
        corrupt(trainer)
        trainer.callbacks[0].count = 99

    run(lambda rank: fit(Timed(), After(3, 0, miscount), every_epoch(tmp_path), epochs=1), 3)
    content = load(path := tmp_path / "3.ckpt")
    state, clean = content["callbacks"]["Timed"], load(saved[0] / "clean/3.ckpt")["callbacks"]["Average"]
    assert (state["pair"][0].equal(clean["total"]), state["count"], state["sample"].tolist()) == (True, 3, [3, 3])
    assert content["draco"]["voted"] == {"entries": ["copy"], "tensors": [["callbacks", "Timed", "pair", 0]]}
    assert main([str(path)]) == 0
    wrong = with_voted_part(content, voted_part(content) | {"draco tensors": [torch.zeros(3, 16)]})
    assert (wrong["callbacks"]["Timed"]["pair"][1], state["pair"][0].equal(clean["total"])) == (state["pair"][1], True)
    torch.save(wrong, path)
    assert main([str(path)]) == 1


def test_rank_zero_cant_take_weights_out_of_the_vote_by_showing_none(tmp_path):
    class Hiding(Average):
        def on_save_checkpoint(self, trainer, module, checkpoint):
            checkpoint["copy"] = None if trainer.is_global_zero else torch.ones(2)

    run(lambda rank: fit(Hiding(), every_epoch(tmp_path), epochs=1), 3)
    content = load(tmp_path / "3.ckpt")
    assert (content["copy"].tolist(), content["draco"]["voted"]["entries"]) == ([1, 1], ["copy"])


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
    receipts = receipts_of(checkpoint)
    (receipts / "rank-1.json").write_text('{"version": Infinity}')
    assert main([str(checkpoint)]) == 0
    (receipts / "rank-2.json").unlink()
    assert main([str(checkpoint)]) == 1
    shutil.rmtree(receipts)
    assert main([str(checkpoint)]) == 1
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    assert main([str(checkpoint), str(checkpoint.parent), "unknown://bucket/a.ckpt"]) == 1
    report = capsys.readouterr().err
    for reason in ("1 of 1 receipts, and needs 2", "has no receipts", "doesn't load", "is a folder", "not known"):
        assert reason in report


DAMAGES = {
    "a later version": lambda text: text.replace('"version": 2', '"version": 3'),
    "no version": lambda text: text.replace('"version": 2', '"version": 0'),
    "another's rank": lambda text: text.replace('"rank": 1', '"rank": 0'),
    "a large quorum": lambda text: text.replace('"quorum": 2', '"quorum": 6'),
    "another digest": lambda text: re.sub(r"\w{64}", 64 * "0", text),
    "a number for a digest": lambda text: re.sub(r'"\w{64}"', "7", text),
    "cut": lambda text: text[:30],
    "empty": lambda text: "",
    "a list": lambda text: "[]",
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_one_damaged_receipt_fails_no_good_file(checkpoint, damage):
    text = (receipt := receipts_of(checkpoint) / "rank-1.json").read_text()
    assert DAMAGES[damage](text) != text
    receipt.write_text(DAMAGES[damage](text))
    assert main([str(checkpoint)]) == 0


def test_a_digest_may_be_pasted_with_spaces_and_capitals_but_not_in_part(checkpoint, capsys):
    digest = json.loads((receipts_of(checkpoint) / "rank-1.json").read_text())["digest"]
    for pasted in (f" {digest}\r\n", digest.upper(), f"{digest[:32]}\n  {digest[32:]}", f"{digest}\u00a0"):
        assert main([str(checkpoint), "--digest", pasted]) == 0
    for pasted, reason in {
        digest[:12]: "has 12 of 64 digits",
        f"{digest[:4]}…": "has 4 of 64 digits",
        "": "has 0 of 64 digits",
        f"digest {digest}": "is no digest",
    }.items():
        assert main([str(checkpoint), "--digest", pasted]) == 1
        assert re.fullmatch(f".*: can't check. .*{reason}.*\n", capsys.readouterr().err)


def test_verify_tells_a_file_that_it_may_not_load_from_a_damaged_one(checkpoint, capsys):
    torch.save(load(checkpoint) | {"hyper_parameters": {"share": Fraction(1, 3)}}, checkpoint)
    whole = checkpoint.read_bytes()
    for content, verdict in {
        whole: "can't check. It holds `fractions.Fraction`",
        whole.replace(b"Fraction", b"Fractiom"): "FAILED. It doesn't load: some of its bytes were changed",
        whole[:-1]: "FAILED. It doesn't load: it is cut short",
        whole[:2]: "FAILED. It doesn't load: it is cut short",
        b"": "FAILED. It doesn't load: it is empty",
        bytes(len(whole)): "FAILED. It doesn't load: it doesn't begin as",
    }.items():
        checkpoint.write_bytes(content)
        assert main([str(checkpoint)]) == 1
        assert verdict in capsys.readouterr().err


def test_forged_receipts_fool_verify_but_not_the_digest_in_a_peers_log(saved, checkpoint):
    (digest,) = re.findall(r"\[rank: 1\] DRACO: \S+/3.ckpt has the digest (\w+)", saved[1][1].output)
    assert main([str(checkpoint), "--digest", digest]) == 0
    content = load(checkpoint)
    CHANGES["weight"](content)
    torch.save(content, checkpoint)
    for path in receipts_of(checkpoint).iterdir():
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
    assert sorted(path.name for path in tmp_path.iterdir()) == ["only.ckpt"]


def test_receipts_follow_their_files(tmp_path):
    class Saving(Scheduled):
        def on_fit_end(self):
            self.trainer.save_checkpoint(tmp_path / f"named-by-{self.global_rank}.ckpt", weights_only=True)

    run(lambda rank: fit(ModelCheckpoint(tmp_path, save_last="link"), model=Saving(), code="cyclic"), 3)
    names = ["epoch=1-step=6.ckpt", "named-by-0.ckpt"]
    assert sorted(path.stem for path in receipts_of(tmp_path / "last.ckpt").parent.iterdir()) == names
    assert main([str(tmp_path / name) for name in (*names, "last.ckpt")]) == 0
