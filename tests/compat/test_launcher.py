"""The local launchers, in real processes whose ranks only act out an ending. `test_launched_jobs` trains."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from types import SimpleNamespace

import pytest
import torch

from lightning_draco import DracoError
from lightning_draco.compat import launcher
from lightning_draco.compat.launcher import ending, workers
from tests.compat.scripts import Forked, until
from tests.compat.stock import Stock
from tests.ranks import launch

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux tells which processes are frozen.")


class Play:
    """Each rank does its deed. Unless that ends it, it then finishes with its number as its weight."""

    def __init__(self, folder):
        self.folder = folder

    def cast(self, deeds, absent=(), goes_on=True, node=0):
        self.deeds, self.absent, self.goes_on, self.node = deeds.split(), set(absent), goes_on, node
        return self

    def launch(self, method):
        stock = Stock("pytorch_lightning")
        strategy = stock.pl.strategies.DDPStrategy(start_method=method)
        trainer = stock.trainer(strategy=strategy, devices=len(self.deeds), num_nodes=2, enable_checkpointing=True)
        launcher.extend(strategy.launcher)
        strategy.connect(module := stock.module())
        torch.nn.init.constant_(module.layer.bias, -1)
        trainer.state.fn = "fit"
        returned = strategy.launcher.launch(self._act, trainer, trainer=trainer)
        return returned, module.layer.bias.item(), trainer.checkpoint_callback.best_model_path

    def _act(self, trainer):
        rank = int(os.environ["LOCAL_RANK"])
        deed, is_out = self.deeds[rank], rank + self.node * len(self.deeds) in self.absent
        trainer.strategy._attendance = SimpleNamespace(absent=self.absent, is_out=is_out)
        if self.goes_on:
            launcher.note_going_on(trainer.strategy.launcher)
        (self.folder / f"pid-{os.getpid()}-{ending.started_at(os.getpid())}").touch()
        while len(self.pids()) < len(self.deeds):
            time.sleep(0.005)
        if deed in ("dies", "freezes"):
            os.kill(os.getpid(), signal.SIGKILL if deed == "dies" else signal.SIGSTOP)
        elif deed in ("hangs", "lingers"):
            time.sleep(60 if deed == "hangs" else 0.4)
        elif deed == "waits":  # as in a collective, for the last rank
            while sum(ending.is_stopped(pid) for pid in self.alive()) or len(self.alive()) == len(self.deeds):
                time.sleep(0.005)
        elif deed == "stops":  # as for want of a quorum, once another has ended
            until(lambda: len(self.alive()) < len(self.deeds))
        elif deed == "interrupts":
            time.sleep(0.1)
            os.kill(os.getppid(), signal.SIGINT)
        if deed in ("raises", "stops"):
            raise ValueError("the script's") if deed == "raises" else DracoError("too few lanes")
        if is_out and deed != "returns":
            raise SystemExit(0)
        torch.nn.init.constant_(trainer.lightning_module.layer.bias, rank)
        trainer.checkpoint_callback.best_model_path = f"best-{rank}"
        (self.folder / f"finished-{rank}").touch()
        return rank

    def pids(self):
        return dict(map(int, path.name.split("-")[1:]) for path in self.folder.glob("pid-*"))

    def alive(self):
        return [pid for pid, start in self.pids().items() if ending.started_at(pid) == start]

    def finished(self):
        return sorted(int(path.name[-1]) for path in self.folder.glob("finished-*"))

    def fork(self):
        """What becomes of the launching process."""

        def main(_):
            os.environ.pop("LOCAL_RANK")
            os.environ["NODE_RANK"], tempfile.tempdir = str(self.node), str(self.folder)
            return self.launch("fork")

        (outcome,) = launch(main, 1, timeout=20)
        assert (self.alive(), list(self.folder.glob("draco-*"))) == ([], [])
        return outcome

    def popen(self):
        """The main process, once it has exited."""

        def script():
            subprocess.Popen = lambda _, env, cwd: Forked(script, env)
            self.launch("popen")

        main = Forked(script, {key: value for key, value in os.environ.items() if key != "LOCAL_RANK"})
        assert until(lambda: main.poll() is not None)
        return main


@pytest.fixture
def play(tmp_path, monkeypatch):
    monkeypatch.setattr(ending, "POLL_SECONDS", 0.01)
    monkeypatch.setattr(ending, "GRACE_SECONDS", 0.1)
    monkeypatch.setattr(workers, "_FAILING_SECONDS", 0.3)
    yield (play := Play(tmp_path))
    for pid in play.alive():
        os.kill(pid, signal.SIGKILL)


slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("deeds", "absent", "node", "first"),
    [
        ("dies lingers ends", [0], 0, 1),
        ("freezes hangs ends", [3, 4], 1, 2),
        ("dies ends ends", [], 0, 1),
        pytest.param("freezes ends ends", [], 0, 1, marks=slow),
        pytest.param("returns leaves ends", [0, 1], 0, 2, marks=slow),
        pytest.param("raises lingers ends", [0], 0, 1, marks=slow),
    ],
)
def test_the_first_forked_rank_that_is_present_delivers(play, deeds, absent, node, first):
    outcome = play.cast(deeds, absent, node=node).fork()
    assert outcome.value == (first, first, f"best-{first}"), outcome.trace


@pytest.mark.parametrize(
    ("deeds", "absent", "goes_on", "error"),
    [
        ("hangs dies hangs", [], False, "ProcessExitedException: process 1 terminated with signal SIGKILL"),
        ("leaves freezes", [0, 1], True, "DracoError: No rank on this node handed back the run's results: local rank"),
        ("stops raises freezes", [1], True, "ValueError: the script's"),
        pytest.param("dies dies freezes", [], True, "local rank 1 was ended by SIGKILL", marks=slow),
        pytest.param("ends raises ends", [], True, "ValueError: the script's", marks=slow),
        pytest.param("stops dies hangs", [1], True, "DracoError: too few lanes", marks=slow),
    ],
)
def test_the_launching_process_fails_with_the_cause(play, deeds, absent, goes_on, error):
    assert error in play.cast(deeds, absent, goes_on).fork().error


@slow
def test_ctrl_c_leaves_no_frozen_forked_rank(play):
    def main(_):
        os.environ.pop("LOCAL_RANK")
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            play.cast("interrupts freezes", [1]).launch("fork")

    assert launch(main, 1, timeout=20)[0].error is None
    assert play.alive() == []


@pytest.mark.parametrize(
    ("deeds", "absent", "status", "finished"),
    [
        ("lingers dies freezes ends", [1, 2], 0, [0, 3]),
        ("leaves hangs lingers", [0, 1], 0, [2]),
        pytest.param("leaves ends raises", [0], 1, [1], marks=slow),
        pytest.param("waits ends freezes", [0, 2], 0, [1], marks=slow),
        pytest.param("freezes hangs ends lingers", [0, 1], -9, [2, 3], marks=slow),
    ],
)
def test_the_main_process_of_popen_ends_with_the_job(play, deeds, absent, status, finished):
    assert play.cast(deeds, absent).popen().returncode == status
    assert play.finished() == finished
    assert until(lambda: not play.alive())


@slow
def test_the_children_of_a_dead_main_process_finish_and_end_a_frozen_one(play):
    play.cast("dies freezes lingers", [0, 1]).popen()
    assert until(lambda: not play.alive())
    assert play.finished() == [2]


def test_a_dead_child_ends_a_popen_job_that_does_not_go_on(play):
    assert play.cast("hangs dies hangs", goes_on=False).popen().returncode == -signal.SIGKILL
    assert until(lambda: not play.alive())
