"""Wherever a kill cuts a save short, the file at the path passes, and the next save clears up."""

import os
import shutil
import signal
import subprocess
import time
from itertools import count

import fsspec
import pytest
import pytorch_lightning as pl
import torch
from fsspec.implementations.local import LocalFileSystem
from pytorch_lightning.callbacks import ModelCheckpoint

from lightning_draco.cli.verify import main
from lightning_draco.state import partials
from lightning_draco.state.receipts import Receipts
from tests.ranks import launch, run
from tests.state.support import fit


def last(folder):
    return ModelCheckpoint(folder, "last", enable_version_counter=False)


def step_of(path):
    return torch.load(path, weights_only=True)["global_step"]


class Kill(pl.Callback):
    """In the second epoch, rank ``victim`` kills all ranks at a point: each change to the disk lies between two."""

    def __init__(self, victim, point):
        self.victim, self.point = victim, point

    def on_train_epoch_start(self, trainer, module):
        ranks = [int(trainer.strategy.broadcast(str(os.getpid()), rank)) for rank in range(trainer.world_size)]
        points = count()

        def pass_a_point():
            if next(points) == self.point:
                time.sleep(0.1)  # for the others to run ahead, if anything lets them
                for process in sorted(ranks, key=lambda process: process == os.getpid()):
                    os.kill(process, signal.SIGKILL)

        def fatal(change):
            def wrapper(*args, **kwargs):
                pass_a_point()
                change(*args, **kwargs)
                pass_a_point()

            return wrapper

        if (trainer.current_epoch, trainer.global_rank) == (1, self.victim):
            for owner, name in ((os, "fsync"), (os, "replace"), (LocalFileSystem, "pipe_file"), (os, "remove")):
                setattr(owner, name, fatal(getattr(owner, name)))


def killed(folder, victim, point):
    """Overwrite the file of step 3 with that of step 6, and return whether the kill came."""
    return not launch(lambda rank: fit(Kill(victim, point), last(folder)), 3)[victim].finished


# Rank 0's changes: it flushes the draft, writes its receipt, flushes that, renames the draft, and then clears up.
BEFORE_THE_RENAME, AFTER_THE_RENAME = 6, 7


@pytest.mark.parametrize(("point", "step"), [(BEFORE_THE_RENAME, 3), (AFTER_THE_RENAME, 6)])
def test_a_kill_on_either_side_of_the_rename_leaves_a_file_that_passes_and_resumes(tmp_path, point, step):
    path = tmp_path / "run" / "last.ckpt"
    assert killed(path.parent, 0, point)
    assert (step_of(path), main([str(path)])) == (step, 0)
    assert len(os.listdir(path.parent)) == (2 if point == BEFORE_THE_RENAME else 1)
    earlier = shutil.copy(path, tmp_path)

    run(lambda rank: fit(last(path.parent), epochs=3, resume=path, strict_resume=True), 3)
    assert (step_of(path), main([str(path)])) == (9, 0)
    assert os.listdir(path.parent) == ["last.ckpt"]
    assert sorted(os.listdir(tmp_path / ".draco-receipts/run/last.ckpt.d")) == [f"rank-{n}.json" for n in range(3)]
    shutil.copy(earlier, path)
    assert main([str(path)]) == 1


def test_without_the_pending_receipts_a_kill_after_the_rename_fails_a_good_file(tmp_path):
    assert killed(tmp_path / "run", 0, AFTER_THE_RENAME)
    for receipt in tmp_path.rglob("*.pending-*"):
        receipt.unlink()
    assert (step_of(tmp_path / "run/last.ckpt"), main([str(tmp_path / "run/last.ckpt")])) == (6, 1)


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, pytest.param(2, marks=pytest.mark.extra)])
def test_a_kill_at_every_change_to_the_disk_leaves_a_file_that_passes(tmp_path, victim):
    steps = []
    while killed(folder := tmp_path / str(len(steps)), victim, len(steps)):
        assert main([str(folder / "last.ckpt")]) == 0, f"killed at point {len(steps)}"
        steps.append(step_of(folder / "last.ckpt"))
    assert steps[:4] == 4 * [3]
    assert victim != 0 or steps[BEFORE_THE_RENAME : AFTER_THE_RENAME + 1] == [3, 6]


def test_pending_receipts_say_nothing_against_a_file_that_has_none(tmp_path, capsys):
    torch.save({"global_step": 1}, path := tmp_path / "from-ddp.ckpt")
    for rank in range(3):
        Receipts(str(path)).write_pending(rank=rank, host="a", digest=64 * "0", quorum=2)
    assert main([str(path)]) == 1
    assert "It has no receipts" in capsys.readouterr().err


def test_only_the_partial_files_of_writers_that_have_ended_are_removed(tmp_path):
    with subprocess.Popen(["true"]) as ended:
        pass
    here, elsewhere = partials.partial_name().rpartition("-")[0], f".draco-{16 * '0'}"
    hours_old = {
        f"{here}-{os.getppid()}.partial": 48,
        f"{elsewhere}-{ended.pid}.partial": 1,
        f".draco-{ended.pid}.partial": 1,
        "mine.partial": 48,
    }
    abandoned = {f"{here}-{ended.pid}.partial": 0, f"{elsewhere}-1.partial": 48, ".draco-1.partial": 48}
    for name, hours in (hours_old | abandoned).items():
        (tmp_path / name).touch()
        os.utime(tmp_path / name, 2 * (time.time() - 3600 * hours,))
    partials.remove_abandoned(fsspec.filesystem("file"), str(tmp_path))
    assert set(os.listdir(tmp_path)) == set(hours_old)
