"""Where receipts are kept, and that they leave nothing behind."""

import os
import shutil

import pytest
import torch
from pytorch_lightning.plugins import TorchCheckpointIO

from lightning_draco.cli.verify import main
from lightning_draco.state.checkpoints import save_unvoted
from lightning_draco.state.files import CheckpointFile
from lightning_draco.state.receipts import Receipts, remove_receipts
from lightning_draco.state.voted import digest_of
from tests.release.runs import V1

NAMES = [f"rank-{rank}.json" for rank in range(3)]


def record(path):
    """Put a new file at ``path``, with the receipts of three ranks."""
    receipts, content = Receipts(str(path)), {"global_step": 1}
    for rank in range(3):
        receipts.write_pending(rank=rank, host="a", digest=digest_of(content), quorum=2)
    torch.save(content, path)
    receipts.confirm(digest_of(content))


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "run" / "checkpoints").mkdir(parents=True)
    return folder


def test_receipts_lie_outside_the_folder_and_leave_with_their_file(folder):
    record(folder / "a.ckpt")
    record(folder / "b.ckpt")
    assert sorted(os.listdir(folder)) == ["a.ckpt", "b.ckpt"]
    remove_receipts(str(folder / "a.ckpt"))
    assert os.listdir(folder.parent / ".draco-receipts/checkpoints") == ["b.ckpt.d"]
    assert sorted(os.listdir(folder.parent / ".draco-receipts/checkpoints/b.ckpt.d")) == NAMES
    remove_receipts(str(folder / "b.ckpt"))
    assert os.listdir(folder.parent) == ["checkpoints"]


def test_every_way_to_a_folder_finds_them_and_so_does_a_moved_run(folder, tmp_path, monkeypatch):
    (tmp_path / "link").symlink_to(folder)
    record(tmp_path / "link" / "a.ckpt")
    monkeypatch.chdir(folder)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert main(["a.ckpt", "./a.ckpt", "../checkpoints/a.ckpt", "~/link/a.ckpt", f"file://{folder}/a.ckpt"]) == 0
    assert main([str(folder.parent.rename(tmp_path / "moved") / "checkpoints" / "a.ckpt")]) == 0


@pytest.mark.parametrize("reason", ["no room in the parent", "a mount point"])
def test_they_go_into_the_folder_where_its_parent_will_not_do(folder, monkeypatch, reason):
    if reason == "a mount point":
        monkeypatch.setattr(os.path, "ismount", lambda path: path == str(folder))
    else:
        (folder.parent / ".draco-receipts").touch()  # permissions wouldn't stop root
    record(folder / "a.ckpt")
    assert sorted(os.listdir(folder / "draco-receipts/a.ckpt.d")) == NAMES
    assert main([str(folder / "a.ckpt")]) == 0
    remove_receipts(str(folder / "a.ckpt"))
    assert os.listdir(folder) == ["a.ckpt"]


def test_the_first_releases_receipts_go_when_their_file_is_overwritten(tmp_path):
    folder = shutil.copytree(V1 / "repetition", tmp_path / "run")
    record(folder / "mid-epoch.ckpt")
    assert os.listdir(folder / "draco-receipts") == ["epoch-end.ckpt.d"]
    assert main([str(folder / "mid-epoch.ckpt"), str(folder / "epoch-end.ckpt")]) == 0
    shutil.copy(V1 / "repetition" / "mid-epoch.ckpt", folder)
    assert main([str(folder / "mid-epoch.ckpt")]) == 1
    save_unvoted({}, CheckpointFile(TorchCheckpointIO(), folder / "epoch-end.ckpt", None), 1, None)
    assert not (folder / "draco-receipts").exists()
