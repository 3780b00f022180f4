"""Jobs that lose a rank under Lightning's local launchers."""

import functools
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import pytest
import torch

from tests import ranks
from tests.compat import job
from tests.compat.scripts import Forked, until
from tests.examples.commands import CHECKOUT
from tests.training import same_bits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux tells which processes are frozen.")
slow, extra = pytest.mark.slow, pytest.mark.extra


@dataclass
class Ended:
    status: int
    output: str
    result: dict | None
    events: list

    @property
    def has_failed(self):
        return self.status != 0 and self.result is None


def members(group):
    """The processes of a process group that haven't ended."""
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, its_group = path.read_bytes().rpartition(b")")[2].split()[:3]
            found += [int(path.parent.name)] * (int(its_group) == group and state != b"Z")
    return found


def start(folder, launcher, blows):
    """Start the script in a session of its own. Only "spawn" and "real popen" pay for importing Lightning."""

    def script():
        os.setsid()
        os.chdir(folder)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        arguments = [launcher.removeprefix("real "), *blows]
        if launcher in ("spawn", "real popen"):
            os.dup2(2, 1)
            os.execv(sys.executable, [sys.executable, "-m", job.__name__, *arguments])
        main = functools.partial(job.main, *arguments)
        subprocess.Popen = lambda _, env, cwd: Forked(main, env)
        main()

    inherited = {name: value for name, value in os.environ.items() if name not in ("LOCAL_RANK", "MASTER_PORT")}
    return Forked(script, inherited | {"PYTHONPATH": str(CHECKOUT)})


def run_job(folder, launcher, blows=""):
    """Run the script, and check that all its processes end."""
    import_module("torch._dynamo")  # or else each rank does, for its optimizer

    def shell(_):
        script = start(folder, launcher, blows.split())
        try:
            return until(lambda: script.poll() is not None and not members(script.pid), 240), script.poll()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(script.pid, signal.SIGKILL)

    (outcome,) = ranks.launch(shell, 1, timeout=260)
    print(outcome.output, outcome.trace)
    has_ended, status = outcome.value
    assert has_ended, "Some of the job's processes never ended."
    result, events = folder / "result.pt", folder / "draco-faults.jsonl"
    lines = events.read_text().splitlines() if events.exists() else []
    story = [(event["kind"], event["rank"], event.get("reason")) for event in map(json.loads, lines)]
    return Ended(status, outcome.output, torch.load(result) if result.exists() else None, story)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return run_job(tmp_path_factory.mktemp("unbroken"), "fork").result


def cases(*rows, also=(), in_ci=()):
    """Each row under fork and popen, and ``also`` some more pairs of a launcher and a row."""
    pairs = [*((launcher, row) for launcher in ("fork", "popen") for row in rows), *also]
    marked = [pytest.param(*pair, marks=slow if pair in in_ci else extra) for pair in pairs]
    return pytest.mark.parametrize(("launcher", "blows"), marked)


def kills_the_main_process(launcher, blows):
    """Under popen, rank 0 is the process that the shell waits for. If it is frozen, it is killed at the end."""
    return "popen" in launcher and ("KILL:0" in blows or "STOP:0" in blows)


@cases(
    *("KILL:0:6", "KILL:2:6", "STOP:0:6", "STOP:1:6"),
    also=[("spawn", "KILL:0:6"), ("real popen", "KILL:0:6"), ("real popen", "STOP:1:6")],
    in_ci=[("fork", "KILL:0:6"), ("popen", "KILL:0:6"), ("popen", "KILL:2:6")],
)
def test_the_survivors_finish_and_the_script_gets_the_unbroken_runs_results(launcher, blows, unbroken, tmp_path):
    ended, (name, rank, _) = run_job(tmp_path, launcher, blows), blows.split(":")
    assert ended.status == (-signal.SIGKILL if kills_the_main_process(launcher, blows) else 0)
    assert same_bits(ended.result["state"], unbroken["state"])
    assert all(ended.result[key] == unbroken[key] for key in ("best", "val_loss", "test_loss"))
    assert [str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*.ckpt")] == [unbroken["best"]]
    reason = "died" if name == "KILL" else "silent"
    assert ended.events == [("lost", int(rank), reason)]
    assert [(each[0], *each[2:]) for each in ended.result["losses"]] == [(int(rank), reason, 1)]
    assert "Traceback" not in ended.output


@cases("KILL:1:setup", "KILL:0:setup")
def test_a_death_before_training_ends_the_job(launcher, blows, tmp_path):
    ended = run_job(tmp_path, launcher, blows)
    assert ended.has_failed
    rank = blows.split(":")[1]
    assert re.search(rf"process {rank} terminated with signal SIGKILL|DracoError: .*rank {rank} \(", ended.output)


@cases("KILL:1:2 KILL:2:6", "KILL:0:6 KILL:1:6", "STOP:1:2 KILL:2:6", in_ci=[("fork", "KILL:1:2 KILL:2:6")])
def test_a_second_loss_ends_the_job_with_the_cause(launcher, blows, tmp_path):
    ended = run_job(tmp_path, launcher, blows)
    assert ended.has_failed
    assert "Of 3 lanes, 2 are absent" in ended.output.rpartition("Traceback")[2]


@cases("INT:all:6", "STOP:2:2 INT:all:6", "KILL:0:2 INT:all:6", also=[("spawn", "INT:all:6")])
def test_ctrl_c_ends_all(launcher, blows, tmp_path):
    ended = run_job(tmp_path, launcher, blows)
    assert ended.has_failed
    assert "Detected KeyboardInterrupt" in ended.output
    assert "During handling" not in ended.output


@cases("TERM:all:6", "KILL:0:2 TERM:2:6", "STOP:2:2 TERM:1:6")
def test_sigterm_stops_all_ranks_after_the_step(launcher, blows, tmp_path):
    ended = run_job(tmp_path, launcher, blows)
    # As under DDP, a launching process that is no rank has no handler.
    status = -signal.SIGTERM if (launcher, blows) == ("fork", "TERM:all:6") else 0
    assert (ended.status, ended.result) == (
        -signal.SIGKILL if kills_the_main_process(launcher, blows) else status,
        None,
    )
    assert "Traceback" not in ended.output
    assert "max_epochs=3" not in ended.output
    assert ended.output.count("DRACO found") == len(ended.events)
