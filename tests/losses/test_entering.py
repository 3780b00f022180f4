"""Only the job's own processes get in, and they believe no single member."""

import json
import multiprocessing
import os
import socket
import stat
from contextlib import ExitStack, suppress
from datetime import timedelta
from pathlib import Path

import pytest
import pytorch_lightning as pl

from tests.losses.project import Mishap, assert_unharmed, launch_project, run_project, unbroken
from tests.wire import runtime_of

SECRET = "a secret that is long enough"

pytestmark = pytest.mark.slow


def attempt(name, rank, environment=(), host=None, **strategy):
    """In a rank that hasn't started: have another process try to be ``rank``, and print what becomes of it."""

    def main():
        os.environ.update(environment)
        if host is not None:
            socket.gethostname = lambda: host
        try:
            run_project(rank, **strategy)
        except BaseException as error:
            print(f"{name}: {type(error).__name__}: {error}")

    process = multiprocessing.get_context("fork").Process(target=main)
    process.start()
    process.join(40)
    process.kill()


def free_ports(count):
    """The first of ``count`` in a row, below those that the system hands out by itself."""
    for first in range(20_000 + os.getpid() % 1000 * 10, 32_000, count):
        with ExitStack() as stack, suppress(OSError):
            for port in range(first, first + count):
                stack.enter_context(socket.socket()).bind(("", port))
            return first
    pytest.fail("No ports are free.")


class Listener(pl.Callback):
    """Notes each answer at a rank's door, and each bulk of bytes that it sends, while the file ``trying`` exists."""

    def on_train_start(self, trainer, pl_module):
        def note(original, *args):
            Path("served" if Path("trying").exists() else "served a member").touch()
            return original(*args)

        runtime = runtime_of(trainer)
        runtime.patches.wrap(runtime.attendant.entrance.door, "answer", note)
        runtime.patches.wrap(runtime.transport.links, "send_chunk", note)

    def on_fit_end(self, trainer, pl_module):
        assert (Path("served").exists(), Path("served a member").exists()) == (False, True)


def test_a_process_without_the_secret_gets_no_place_and_no_byte_and_rank_0_returns_with_no_file():
    mishap, peers = Mishap("kill", 0, "step", 0), f"127.0.0.1:{free_ports(3)}"

    def before(rank):
        os.environ.update(DRACO_SECRET=SECRET, DRACO_PEERS=peers)
        if mishap.marker.exists():
            (file,) = Path().glob(".draco-job-*")
            assert SECRET not in file.read_text()
            assert json.loads(file.read_text())["secret"] is None
            Path("trying").touch()
            attempt("with the file", rank, {"DRACO_SECRET": "", "DRACO_PEERS": ""})
            file.unlink()
            attempt("with none", rank, {"DRACO_SECRET": ""})
            attempt("with another", rank, {"DRACO_SECRET": SECRET.upper()})
            Path("trying").unlink()

    outcomes = launch_project([mishap], 3, before=before, callbacks=[Listener()])
    assert_unharmed(outcomes, unbroken(3))
    refusal = "DracoError: This process can't join the running job as rank 0. It doesn't hold the job's secret."
    assert all(f"{name}: {refusal}" in outcomes[0].output for name in ("with the file", "with none", "with another"))
    assert outcomes[0].value.story() == [("lost", 0, "died"), ("joined", 0, None)]


def test_a_process_with_the_secret_is_refused_for_its_settings_its_host_or_a_place_that_is_taken():
    mishap, brief = Mishap("kill", 1, "step", 0), {"heartbeat_timeout": timedelta(seconds=3)}

    def before(rank):
        if mishap.marker.exists():
            (file,) = Path().glob(".draco-job-*")
            assert stat.S_IMODE(file.stat().st_mode) == 0o600
            attempt("settings", rank, audit_every_n_steps=7, **brief)
            attempt("host", rank, host="node-2", **brief)
            attempt("taken", 2, {"NODE_RANK": "2"}, **brief)
            socket.gethostname = lambda: "a-new-host"

    class Last(pl.Callback):
        def on_fit_end(self, trainer, pl_module):
            assert runtime_of(trainer).roster.hosts == ["node-0", "a-new-host", "node-2"]

    outcomes = launch_project([mishap], 3, 3, before=before, callbacks=[Last()], **brief)
    assert_unharmed(outcomes, unbroken(3))
    said = dict(line.split(": DracoError: ") for line in outcomes[1].output.splitlines() if ": DracoError: " in line)
    assert said["settings"].startswith("The ranks differ in what must be equal")
    assert "audit_every_n_steps" in outcomes[1].output
    assert "Its host, node-2, already serves another lane" in said["host"]
    assert "Its place is held by a live process" in said["taken"]
    assert outcomes[0].value.story() == [("lost", 1, "died"), ("joined", 1, None)]


class FalseGiver(pl.Callback):
    """Rank 0 hands over other weights than it holds."""

    def on_train_start(self, trainer, pl_module):
        def give(original, key, state, takers):
            name = "net.0.weight"
            original(key, state | {name: state[name]._replace(value=state[name].value + 1)}, takers)

        if trainer.global_rank == 0:
            runtime_of(trainer).patches.wrap(runtime_of(trainer).attendant.handover, "give", give)


def test_false_state_is_outvoted():
    outcomes = launch_project([Mishap("kill", 4, "step", 0)], 5, max_adversaries=2, callbacks=[FalseGiver()])
    assert_unharmed(outcomes, unbroken(3))
    assert outcomes[0].value.story() == [("lost", 4, "died"), ("joined", 4, None)]


def test_without_a_quorum_for_the_state_a_rank_stays_out():
    outcomes = launch_project([Mishap("kill", 2, "step", 0)], 3, callbacks=[FalseGiver()], patience=1)
    assert_unharmed(outcomes, unbroken(3), present=[0, 1])
    assert "No 2 replicas handed over the same value" in outcomes[2].output
    assert outcomes[2].error == "Absent: 0"
    assert 2 not in outcomes[0].value.counts


def test_the_file_of_an_earlier_job_does_no_harm():
    """All ranks are killed, and are started again with the same environment."""
    mishaps = [Mishap("kill", rank, "step", 0) for rank in range(3)]

    def before(rank):
        while 0 < sum(each.marker.exists() for each in mishaps) < 3:
            os.sched_yield()
        if mishaps[0].marker.exists():
            assert list(Path().glob(".draco-job-*"))

    outcomes = launch_project(mishaps, 3, before=before)
    assert all(outcome.value.metrics == unbroken(3).metrics for outcome in outcomes)
