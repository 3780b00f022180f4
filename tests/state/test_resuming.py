"""On a resume the ranks vote on what they loaded."""

import json
import shutil
import warnings

import pytest
import torch
from pytorch_lightning.callbacks import EMAWeightAveraging

from lightning_draco import Adversary
from lightning_draco.cli.verify import main
from lightning_draco.state.checkpoints import Checkpoints
from lightning_draco.state.verification import Findings
from lightning_draco.state.voted import digest_of
from tests.ranks import errors, launch, run
from tests.state.support import After, every_epoch, fit, flip, flip_weight
from tests.training import Classifier, loader, make_trainer, same_bits, state_of


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The folder and the final state of a run in which rank 2 lies twice in the first epoch."""
    folder = tmp_path_factory.mktemp("unbroken") / "run"
    state, _ = run(lambda rank: fit(Adversary(ranks=[2], stop_step=2), every_epoch(folder)), 3)[0]
    content = torch.load(folder / "3.ckpt", weights_only=True)
    flip(content["state_dict"]["net.0.weight"])
    torch.save(content, folder / "changed.ckpt")
    (folder / "cut.ckpt").write_bytes((folder / "3.ckpt").read_bytes()[:999])
    return folder, state


@pytest.mark.slow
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


@pytest.mark.slow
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


def outcome_of(**options):
    """The error of a resume, or else its warnings about receipts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit(epochs=1, **options)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
    return [str(warning.message) for warning in caught if "receipts" in str(warning.message)]


@pytest.fixture
def changed(unbroken, tmp_path):
    """A copy of the run in which 3.ckpt was changed, and rank 1 recorded the digest of that for both files."""
    folder = shutil.copytree(unbroken[0].parent, tmp_path / "copy") / "run"
    shutil.copy(folder / "changed.ckpt", folder / "3.ckpt")
    lie = {"digest": digest_of(torch.load(folder / "3.ckpt", weights_only=True)), "quorum": 1}
    for receipt in folder.parent.glob(".draco-receipts/run/*/rank-1.json"):
        receipt.write_text(json.dumps(json.loads(receipt.read_text()) | lie))
    return folder


def test_a_changed_file_is_warned_of_once_or_refused_by_all_whatever_one_rank_says(changed):
    def scenario(rank):
        strict = {"strict_resume": True, "trainer": {"max_epochs": 2}}
        found = {"default": outcome_of(resume=changed / "3.ckpt")}
        found["no receipts"] = outcome_of(resume=changed / "changed.ckpt", **strict)
        found["cyclic"] = outcome_of(resume=changed / "3.ckpt", code="cyclic", **strict)
        if rank == 0:
            honest = Findings.is_contradicted
            Findings.is_contradicted = lambda *arguments: not honest(*arguments)
        return found | {name: outcome_of(resume=changed / name, **strict) for name in ("6.ckpt", "3.ckpt")}

    results = run(scenario, 3)
    for case, text in {"default": "3.ckpt doesn't hold the state", "no receipts": "is loaded unchecked"}.items():
        assert [[text in warning for warning in found[case]] for found in results] == [[True], [], []]
    for found in results:
        assert found["6.ckpt"] == []
        for error in (found["3.ckpt"], found["cyclic"]):
            assert error.startswith(f"DracoError: {changed / '3.ckpt'} doesn't hold the state that its receipts record")
            assert "`strict_resume=True` refuses it" in error


@pytest.mark.slow
def test_ranks_that_write_no_receipts_refuse_too(changed):
    for error in run(lambda rank: outcome_of(resume=changed / "3.ckpt", strict_resume=True), 6):
        assert "`strict_resume=True` refuses it" in error


def test_a_damaged_file_is_an_error_with_its_path_and_a_missing_one_is_not_found(unbroken, tmp_path):
    (tmp_path / "empty.ckpt").touch()
    paths = unbroken[0] / "cut.ckpt", tmp_path / "empty.ckpt", tmp_path / "missing.ckpt"
    for cut, empty, missing in run(lambda rank: [outcome_of(resume=path) for path in paths], 3):
        assert cut.startswith(f"DracoError: The checkpoint {paths[0]} is damaged: it is cut short. Copy it again")
        assert empty.startswith(f"DracoError: The checkpoint {paths[1]} is damaged: it is empty.")
        assert missing == f"FileNotFoundError: Checkpoint file not found: {paths[2]}"


def test_weight_averaging_resumes_to_the_unbroken_bits_though_rank_zero_rotted(tmp_path):
    def scenario(rank):
        clean = fit(EMAWeightAveraging(decay=0.5), epochs=2)[0]
        fit(After(3, 0, flip_weight), EMAWeightAveraging(decay=0.5), every_epoch(tmp_path), epochs=1)
        return clean, fit(EMAWeightAveraging(decay=0.5), resume=tmp_path / "3.ckpt")[0]

    assert all(same_bits(*states) for states in run(scenario, 3))
    assert main([str(tmp_path / "3.ckpt")]) == 0


@pytest.mark.slow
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
