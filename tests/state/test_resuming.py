"""On a resume the ranks vote on what they loaded."""

import shutil

import pytest
import torch
from pytorch_lightning.callbacks import EMAWeightAveraging

from lightning_draco import Adversary
from lightning_draco.state.checkpoints import Checkpoints
from lightning_draco.state.receipts import main
from tests.ranks import errors, launch, run
from tests.state.support import After, every_epoch, fit, flip, flip_weight
from tests.training import Classifier, loader, make_trainer, same_bits, state_of


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The folder and the final state of a run in which rank 2 lies twice in the first epoch."""
    folder = tmp_path_factory.mktemp("unbroken")
    state, _ = run(lambda rank: fit(Adversary(ranks=[2], stop_step=2), every_epoch(folder)), 3)[0]
    content = torch.load(folder / "3.ckpt", weights_only=True)
    flip(content["state_dict"]["net.0.weight"])
    torch.save(content, folder / "changed.ckpt")
    (folder / "cut.ckpt").write_bytes((folder / "3.ckpt").read_bytes()[:999])
    return folder, state


def test_a_rank_that_reads_another_file_or_none_is_sent_the_right_one(unbroken):
    folder, clean = unbroken
    paths = [folder / "3.ckpt", folder / "changed.ckpt", folder / "cut.ckpt", folder / "missing.ckpt", None]
    outcomes = launch(lambda rank: [fit(resume=paths[0] if rank else path) for path in paths], 3)
    assert [outcome.trace for outcome in outcomes] == [""] * 3
    assert all(same_bits(state, clean) for outcome in outcomes for state, _ in outcome.value)
    assert [counts for _, counts in outcomes[0].value] == [{2: 2}, {2: 2, 0: 1}, {2: 2}, {2: 2}, {2: 2}]
    assert sum("Rank 0 was sent the checkpoint" in warning for warning in outcomes[0].warnings) == 3


def test_the_monitors_counts_go_on_from_the_checkpoints(unbroken):
    liars = Adversary(ranks=[2], stop_step=4), Adversary(ranks=[1], start_step=4)
    assert run(lambda rank: fit(*liars, resume=unbroken[0] / "3.ckpt")[1], 3)[0] == {2: 3, 1: 2}


def test_without_the_vote_an_unreadable_copy_ends_the_job(unbroken, monkeypatch):
    monkeypatch.setattr(Checkpoints, "load", lambda self, read, path: read())
    assert all(errors(lambda rank: fit(resume=unbroken[0] / ("3.ckpt" if rank else "cut.ckpt")), 3))


def test_ranks_that_all_read_different_files_stop(unbroken):
    for error in errors(lambda rank: fit(resume=unbroken[0] / ("3.ckpt", "6.ckpt", "changed.ckpt")[rank]), 3):
        assert "The ranks read different files" in error


def test_last_on_rank_zeros_disk_alone_is_an_error_unless_rank_zero_is_trusted(unbroken, tmp_path):
    shutil.copy(unbroken[0] / "3.ckpt", tmp_path / "last.ckpt")

    def scenario(rank):
        disk = tmp_path / "empty" if rank else tmp_path
        return fit(every_epoch(disk), resume="last", **options)

    options = {}
    first, *others = errors(scenario, 3)
    assert "found a checkpoint to resume from" in first
    assert all(error.startswith("DracoError") for error in others)
    options = {"topology": "server"}
    for state, counts in run(scenario, 3):
        assert same_bits(state, unbroken[1])
        assert counts == {2: 2}


def test_a_file_that_was_changed_for_all_ranks_is_warned_of(unbroken, tmp_path):
    folder = shutil.copytree(unbroken[0], tmp_path / "copy")
    shutil.copy(folder / "changed.ckpt", folder / "3.ckpt")
    for outcome in launch(lambda rank: [fit(resume=folder / name) for name in ("3.ckpt", "6.ckpt")], 3):
        (warning,) = [warning for warning in outcome.warnings if "its receipts record" in warning]
        assert "3.ckpt" in warning


def test_weight_averaging_resumes_to_the_unbroken_bits_though_rank_zero_rotted(tmp_path):
    def scenario(rank):
        clean = fit(EMAWeightAveraging(decay=0.5), epochs=2)[0]
        fit(After(3, 0, flip_weight), EMAWeightAveraging(decay=0.5), every_epoch(tmp_path), epochs=1)
        return clean, fit(EMAWeightAveraging(decay=0.5), resume=tmp_path / "3.ckpt")[0]

    assert all(same_bits(*states) for states in run(scenario, 3))
    assert main([str(tmp_path / "3.ckpt")]) == 0


def test_ddp_and_draco_resume_each_others_checkpoints(tmp_path):
    def train(strategy, **options):
        def scenario(rank):
            model, callbacks = Classifier(), [] if options else [every_epoch(tmp_path / strategy)]
            trainer = make_trainer(strategy, callbacks=callbacks, enable_checkpointing=not options)
            trainer.fit(model, loader(16), **options)
            return state_of(model)

        return run(scenario, 2 if strategy == "ddp" else 6)[0]

    clean = train("ddp")
    assert same_bits(train("draco"), clean)
    assert same_bits(train("draco", ckpt_path=tmp_path / "ddp" / "2.ckpt"), clean)
    assert same_bits(train("ddp", ckpt_path=tmp_path / "draco" / "2.ckpt"), clean)
