"""A file that is written wrongly never takes the place of a good one, and all ranks know the names of the files."""

import json
import os
import warnings
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from fractions import Fraction
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import fsspec
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import AsyncCheckpointIO, TorchCheckpointIO

from lightning_draco import DracoError, DracoStrategy
from lightning_draco.cli.verify import main
from lightning_draco.state.checkpoints import save_unvoted
from lightning_draco.state.files import CheckpointFile
from tests.ec2.account import s3_of_moto
from tests.ec2.conftest import endpoint  # noqa: F401
from tests.ranks import run
from tests.state.support import Scheduled, fit, flip
from tests.training import Classifier, loader, make_trainer, same_bits, state_of

SAVE = torch.save


def moment(checkpoint):
    return checkpoint["optimizer_states"][0]["state"][0]["exp_avg"]


def in_memory(checkpoint, file):
    flip(moment(checkpoint))
    SAVE(checkpoint, file)


def on_the_way(checkpoint, file):
    in_memory(deepcopy(checkpoint), file)


def in_the_bytes(checkpoint, file):
    SAVE(checkpoint, file)
    file.getbuffer()[file.getvalue().index(moment(checkpoint).numpy().tobytes())] ^= 1


def in_an_unvoted_entry(checkpoint, file):
    SAVE(checkpoint | {"pytorch-lightning_version": "0.6.6"}, file)


@contextmanager
def writing(fault, times):
    """``fault`` stands in for the first ``times`` calls of ``torch.save`` at step 6."""
    calls = count()

    def save(checkpoint, file):
        (fault if checkpoint["global_step"] == 6 and next(calls) < times else SAVE)(checkpoint, file)

    with mock.patch.object(torch, "save", save):
        yield


def attempt(folder, fault, times, **options):
    """Save at steps 3 and 6, keeping the later file only."""
    result = SimpleNamespace(error=None, state=None, counts=None)
    with writing(fault, times), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            saver = ModelCheckpoint(folder, "{step}", auto_insert_metric_name=False)
            result.state, result.counts = fit(saver, **options)
        except DracoError as error:
            result.error = str(error)
    result.warnings = [str(warning.message) for warning in caught if "wrongly" in str(warning.message)]
    return result


def same_checkpoint(first, second):
    first, second = (torch.load(fsspec.open(str(path)).open(), weights_only=True) for path in (first, second))
    return (
        same_bits(first["state_dict"], second["state_dict"])
        and torch.equal(moment(first), moment(second))
        and first["pytorch-lightning_version"] == second["pytorch-lightning_version"]
    )


# The fault, how often it strikes, how many files go wrong, and whom the monitor names.
MENDED = {
    "clean": (SAVE, 0, 0, {}),
    "memory once": (in_memory, 1, 2, {0: 1}),
    "memory at every write": (in_memory, 99, 1, {}),  # the second flip undoes the first
    "on the way": (on_the_way, 1, 1, {}),
    "bytes": (in_the_bytes, 1, 1, {}),
    "unvoted": (in_an_unvoted_entry, 3, 3, {}),
}


@pytest.fixture(scope="module")
def attempts(tmp_path_factory):
    root = tmp_path_factory.mktemp("attempts")

    def scenario(rank):
        found = {name: attempt(root / name, *case[:2]) for name, case in MENDED.items()}
        found["server"] = attempt(root / "server", in_memory, 1, topology="server")
        with mock.patch("lightning_draco.state.readback.difference", return_value=None):
            found["unread"] = attempt(root / "unread", on_the_way, 1)
        return found | {"always": attempt(root / "always", on_the_way, 99)}

    results = run(scenario, 3)
    return root, {name: [found[name] for found in results] for name in results[0]}


@pytest.mark.parametrize("name", [*MENDED, "server"])
def test_a_wrong_file_is_written_again_and_rank_zero_is_told_of(attempts, name):
    (root, results), (_, _, wrong_files, counts) = attempts, MENDED.get(name, MENDED["memory once"])
    assert [result.error for result in results[name]] == [None] * 3
    assert os.listdir(root / name) == ["6.ckpt"]
    assert same_checkpoint(root / name / "6.ckpt", root / "clean" / "6.ckpt")
    assert main([str(root / name / "6.ckpt")]) == 0
    assert all(same_bits(result.state, results["clean"][0].state) for result in results[name])
    assert [len(result.warnings) for result in results[name]] == [wrong_files, 0, 0]
    assert all(warning.startswith("Rank 0 (") for warning in results[name][0].warnings)
    assert results[name][0].counts == counts


def test_without_reading_back_the_wrong_file_is_the_only_one(attempts):
    assert os.listdir(attempts[0] / "unread") == ["6.ckpt"]
    assert not same_checkpoint(attempts[0] / "unread" / "6.ckpt", attempts[0] / "clean" / "6.ckpt")


def test_a_writer_that_is_always_wrong_is_an_error_on_all_ranks_and_the_earlier_file_stays(attempts):
    root, results = attempts
    for result in results["always"]:
        assert result.error.startswith(f"Rank 0 could not save {root / 'always' / '6.ckpt'}; an earlier file")
        assert "['exp_avg'] differs in the file" in result.error
    assert len(results["always"][0].warnings) == 4
    assert os.listdir(root / "always") == ["3.ckpt"]
    assert os.listdir(root / ".draco-receipts" / "always") == ["3.ckpt.d"]
    assert main([str(root / "always" / "3.ckpt")]) == 0


@pytest.mark.parametrize("scheme", ["", "file://", "memory://"])
def test_the_launching_process_reads_back_too_and_takes_any_class(tmp_path, scheme):
    path, filesystem = f"{scheme}{tmp_path}/run[1]/a.ckpt", fsspec.url_to_fs(f"{scheme}{tmp_path}")[0]

    def save(value, fault, times):
        state = {"state": {0: {"exp_avg": torch.tensor([value])}}}
        content = {"global_step": 6, "optimizer_states": [state], "hyper_parameters": {"share": Fraction(1, 3)}}
        with writing(fault, times), pytest.warns(UserWarning, match="wrongly"):
            save_unvoted(content, CheckpointFile(TorchCheckpointIO(), path, None), 1, None)

    save(1.1, on_the_way, 1)
    with pytest.raises(DracoError, match="an earlier file there is kept"):
        save(2.2, in_the_bytes, 99)
    with pytest.raises(DracoError, match="the state changed in memory"):
        save(3.3, in_memory, 1)
    assert filesystem.ls(f"{tmp_path}/run[1]", detail=False) == [f"{tmp_path}/run[1]/a.ckpt"]
    with filesystem.open(path) as file:
        assert moment(torch.load(file, weights_only=False)) == torch.tensor([1.1])


@pytest.mark.slow
def test_a_file_in_s3_is_read_back_and_has_receipts(endpoint):  # noqa: F811
    pytest.importorskip("s3fs")
    # The role that `draco-ec2` makes may write to `output/`, and not beside it.
    closed = {"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": "arn:aws:s3:::runs/b/.draco*"}

    def scenario(rank):
        filesystem = s3_of_moto(endpoint)
        if rank == 0:
            filesystem.mkdir("runs", region_name=os.environ["AWS_DEFAULT_REGION"])
            filesystem.call_s3("put_bucket_policy", Bucket="runs", Policy=json.dumps({"Statement": [closed]}))
        cases = {"s3://runs/a/clean": (SAVE, 0), "s3://runs/b/output": (in_memory, 1), "s3://runs": (on_the_way, 99)}
        errors = [attempt(folder, *case).error is not None for folder, case in cases.items()]
        files = ["s3://runs/a/clean/6.ckpt", "s3://runs/b/output/6.ckpt", "s3://runs/3.ckpt"]
        return errors, same_checkpoint(*files[:2]), main(files), filesystem.find("runs")

    errors, is_same, status, keys = run(scenario, 3, timeout=90)[0]
    assert (errors, is_same, status) == ([False, False, True], True, 0)
    folders = ("a/.draco-receipts/clean/6.ckpt.d", "b/output/draco-receipts/6.ckpt.d", "draco-receipts/3.ckpt.d")
    receipts = {f"runs/{folder}/rank-{rank}.json" for folder in folders for rank in range(3)}
    assert set(keys) == receipts | {"runs/a/clean/6.ckpt", "runs/b/output/6.ckpt", "runs/3.ckpt"}


@pytest.mark.slow
def test_another_plugin_and_a_class_among_the_hyperparameters_save_as_under_ddp(tmp_path):
    class Tuned(Scheduled):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["hyper_parameters"] = {"share": Fraction(1, 3)}

    def scenario(rank):
        later = attempt(tmp_path / "later", SAVE, 0, trainer={"plugins": AsyncCheckpointIO(TorchCheckpointIO())})
        tuned = attempt(tmp_path / "tuned", on_the_way, 1, model=Tuned())
        return later.error, tuned.error, len(tuned.warnings)

    assert run(scenario, 3)[0] == (None, None, 1)
    with torch.serialization.safe_globals([Fraction]):
        assert main([str(tmp_path / name / "6.ckpt") for name in ("later", "tuned")]) == 0


class Unsynced(Classifier):
    """Each shard has its own scores, and they disagree on which of the first two epochs was better."""

    def on_validation_epoch_end(self):
        scores = [[5.0, 4.0, 3.0], [6.5, 7.5, 3.5]][self.trainer.strategy.shard_index]
        self.log("score", scores[min(self.current_epoch, 2)])

    def validation_step(self, batch, batch_idx):
        pass


@pytest.mark.parametrize("is_patched", [True, False])
def test_all_ranks_know_the_names_that_were_written_with_an_unsynced_metric(tmp_path, is_patched):
    class Saver(ModelCheckpoint):
        CHECKPOINT_NAME_LAST = "last-{score}"

        def on_train_start(self, trainer, module):
            if trainer.is_global_zero:
                self.format_checkpoint_name({})  # which must wait for no other rank

    def scenario(rank):
        saver, model = Saver(tmp_path, "{score}", monitor="score", save_top_k=2, save_last=True), Unsynced()
        trainer = make_trainer(DracoStrategy(0), callbacks=saver, enable_checkpointing=True, max_epochs=3)
        with nullcontext() if is_patched else mock.patch.object(trainer.strategy, "broadcast", lambda value: value):
            trainer.fit(model, loader(8), loader(8))
        paths = [saver.best_model_path, saver.kth_best_model_path, saver.last_model_path, *saver.best_k_models]
        if is_patched:
            trainer.validate(dataloaders=loader(8), ckpt_path="best", verbose=False)
        return [Path(path).stem for path in paths], state_of(model)

    results = run(scenario, 2)
    names = ["score=3.0", "score=4.0", "last-score=3.0", "score=4.0", "score=3.0"]
    assert {path.stem for path in tmp_path.iterdir()} == set(names)
    assert [found == names for found, _ in results] == [True, is_patched]
    assert all(same_bits(state, torch.load(tmp_path / "score=3.0.ckpt")["state_dict"]) for _, state in results)
