"""What ``host.sh`` and ``train.sbatch`` do when ranks end, with a shell script for a rank and a faster clock."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cluster.harness import EXAMPLES, Run, environment

pytestmark = [
    pytest.mark.timeout(120),
    pytest.mark.skipif(sys.platform != "linux" or not shutil.which("setsid"), reason="needs Linux and setsid"),
]

# Stands in for `python`. `$BEHAVIOUR` can tell the starts apart by "rank.count".
RANK = """#!/bin/bash
rank=${RANK:-$SLURM_PROCID}
until_there() { until [[ -e $1 ]]; do sleep 1; done; }
trap 'touch "terminated-$rank"; exit 0' TERM
printf '%s\\0' "$@" > "arguments-$rank"
env > "environment-$rank"
echo $$ >> "starts-$rank"
start=$rank.$(wc -l < "starts-$rank")
touch "running-$start"
source behaviour
"""


class Job(Run):
    """Three hosts with two ranks each."""

    def __init__(self, folder: Path, request: pytest.FixtureRequest) -> None:
        super().__init__(folder)
        self._request = request
        (folder / "bin").mkdir()
        for name, text in (("python", RANK), ("sleep", f"#!/bin/sh\nexec {shutil.which('sleep')} 0.03\n")):
            (folder / "bin" / name).write_text(text)
            (folder / "bin" / name).chmod(0o755)
        self._path = f"{folder / 'bin'}{os.pathsep}{os.defpath}"

    def start(self, behaviour: str, *arguments: str, **variables: str) -> None:
        (self.folder / "behaviour").write_text(behaviour)
        self._start(arguments, {"PATH": self._path, **variables})

    def starts(self) -> list[int]:
        return [len(self.pids(rank)) for rank in range(6)]

    def pids(self, rank: int) -> list[int]:
        return list(map(int, (self.folder / f"starts-{rank}").read_text().split()))

    def variables(self, rank: int) -> dict[str, str]:
        return dict(line.partition("=")[::2] for line in (self.folder / f"environment-{rank}").read_text().split("\n"))

    def wait_for_ranks(self) -> None:
        self.wait_until(lambda: len(list(self.folder.glob("running-*"))) == 6)

    def succeeds(self) -> bool:
        """Wait for the end, and check that no rank is left."""
        self.wait_until(lambda: not self.alive())
        assert not [pid for rank in range(6) for pid in self.pids(rank) if is_running(pid)]
        return self._succeeded()


class OnHosts(Job):
    def _start(self, arguments, variables):
        words = [EXAMPLES / "host.sh", "a,b,c", "2", "python", "train.py", *arguments]
        with (self.folder / "hosts.out").open("a") as log:
            self.hosts = [
                subprocess.Popen(words, cwd=self.folder, env=variables | {"NODE_RANK": str(host)}, stderr=log)
                for host in range(3)
            ]
        self.alive = lambda: any(host.poll() is None for host in self.hosts)
        self._request.addfinalizer(self.stop)

    def stop(self):
        for host in self.hosts:
            host.terminate()

    def _succeeded(self):
        return [host.returncode for host in self.hosts] == [0, 0, 0]


class OnSlurm(Job):
    def _start(self, arguments, variables):
        self.slurm = self._request.getfixturevalue("slurm")
        exported = ",".join(f"{name}={value}" for name, value in variables.items())
        self.id = self.slurm.submit(self, *arguments, options=(f"--export=ALL,{exported}", "--cpus-per-task=2"))

    def stop(self):
        self.slurm.command("scancel", "--signal=TERM", self.id)

    def _succeeded(self):
        return self.slurm.field(self.id, "JobState") == "COMPLETED"


def is_running(pid: int) -> bool:
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.fixture(params=[OnHosts, pytest.param(OnSlurm, marks=pytest.mark.slow)])
def job(request, tmp_path):
    return request.param(tmp_path, request)


def test_a_killed_rank_gets_its_place_again_and_other_hosts_are_left_alone(job):
    arguments = ("two words", "$(touch injected)", "it's", "*", "")
    behaviour = "[[ $start != 3.1 ]] || { until_there running-2.1; kill -KILL $$; }; until_there running-3.2"
    job.start(behaviour, *arguments, DRACO_SECRET="sixteen characters")

    assert job.succeeds(), job.log
    assert not list(job.folder.glob("terminated-*")), "SIGTERM would stop the whole job"
    assert tuple((job.folder / "arguments-3").read_text().split("\0")[-6:-1]) == arguments
    found = job.variables(3)
    if isinstance(job, OnHosts):
        assert job.starts() == [1, 1, 1, 2, 1, 1]
        expected = {"LOCAL_RANK": "1", "GROUP_RANK": "1", "WORLD_SIZE": "6", "MASTER_ADDR": "a", "DRACO_PEERS": "a,b,c"}
    else:
        assert job.starts() == [1, 1, 2, 2, 1, 1]
        expected = {"SLURM_LOCALID": "1", "SLURM_NODEID": "1", "SLURM_NTASKS": "6", "SLURM_NNODES": "3"}
        expected |= {"SLURM_NTASKS_PER_NODE": "2", "SLURM_CPUS_PER_TASK": "2", "OMP_NUM_THREADS": "2"}
        assert found["DRACO_PEERS"].startswith(f"{found['MASTER_ADDR']}:")
    assert {name: found[name] for name in expected} == expected


def test_a_host_that_keeps_failing_stays_out_and_the_others_finish(job):
    behaviour = "((rank / 2 != 1)) || { until_there running-$((5 - rank)).${start#*.}; exit 7; }; until_there go"
    job.start(behaviour, MAX_RESTARTS="1")
    job.wait_until(lambda: "stays out" in job.log)
    (job.folder / "go").touch()

    assert job.succeeds() == isinstance(job, OnSlurm), job.log
    assert job.starts() == [1, 1, 2, 2, 1, 1]
    assert isinstance(job, OnSlurm) or [host.returncode for host in job.hosts] == [0, 7, 0]


def test_a_host_that_comes_back_too_late_is_ended_and_a_busy_rank_0_is_not(job):
    behaviour = """
        case $start in
            [23].1) until_there running-2.1; until_there running-3.1; exit 1 ;;
            [23].*) until_there never ;;
            0.1) until grep -q -e "is killed" -e "not waited for" *.out; do sleep 1; done; sleep 1; touch saved ;;
            *) until_there running-2.2; until_there running-3.2 ;;
        esac"""
    # Under SLURM, a node has finished only when all its ranks have.
    job.start(behaviour if isinstance(job, OnHosts) else behaviour.replace("0.1)", "none)") + "; touch saved")

    assert job.succeeds(), job.log
    assert job.starts() == [1, 1, 2, 2, 1, 1]
    assert (job.folder / "saved").exists()


def test_a_frozen_rank_is_ended_once_the_job_has_finished(job):
    job.start(
        "((rank / 2 != 1)) || kill -STOP $$; for r in {0..5}; do until_there running-$r.1; done", FINISH_TIMEOUT="30"
    )

    assert job.succeeds(), job.log
    assert job.starts() == [1] * 6


def test_when_most_hosts_have_given_up_the_job_fails_and_the_rest_are_ended(job):
    job.start("((rank >= 2)) || until_there never; until_there go; exit 1", MAX_RESTARTS="0")
    job.wait_for_ranks()
    (job.folder / "go").touch()

    assert not job.succeeds()
    assert "the job has failed" in job.log


def test_sigterm_reaches_the_ranks_and_nothing_is_started_again(job):
    job.start("until_there never")
    job.wait_for_ranks()
    job.stop()

    job.succeeds()
    assert len(list(job.folder.glob("terminated-*"))) == 6
    assert job.starts() == [1] * 6


@pytest.mark.slow
def test_a_node_that_slurm_takes_out_stays_out_and_another_can_still_start_again(tmp_path, request):
    job = OnSlurm(tmp_path, request)
    job.start("until_there go; [[ $start != 4.1 ]] || exit 1; until_there running-4.2")
    job.wait_for_ranks()
    with job.slurm.down(job.variables(2)["SLURMD_NODENAME"]):
        job.wait_until(lambda: "stays out" in job.log)
        (job.folder / "go").touch()

        assert job.succeeds(), job.log
    assert not list(job.folder.glob("terminated-*")), "SIGTERM would stop the whole job"
    assert job.starts() == [1, 1, 1, 1, 2, 2]


def test_ctrl_c_ends_a_hosts_ranks(tmp_path, request):
    job = OnHosts(tmp_path, request)
    job.start("until_there terminated-0; until_there terminated-1")
    job.wait_for_ranks()
    job.hosts[0].send_signal(signal.SIGINT)

    job.succeeds()
    assert [host.returncode for host in job.hosts] == [143, 0, 0]


def test_an_earlier_jobs_end_does_not_end_the_next(tmp_path, request):
    job = OnHosts(tmp_path, request)
    state = tmp_path / "state"
    state.mkdir()
    for name in ("finished-7", "finished-8", "failed-7", "failed-8"):
        (state / name).touch()
        os.utime(state / name, (0, 0))
    job.start("[[ $start != ?.1 ]] || exit 1; for r in {0..5}; do until_there running-$r.2; done", STATE_FOLDER="state")

    assert job.succeeds(), job.log
    assert job.starts() == [2] * 6


@pytest.mark.parametrize(
    ("words", "variables", "reason"),
    [
        (["a,b,c", "2"], {}, "usage"),
        (["a b c", "2", "true"], {}, "no list of hosts"),
        (["a,b,c", "two", "true"], {}, "RANKS_PER_HOST"),
        (["a,b,c", "2", "--epochs", "3"], {}, "Give the whole command"),
        (["a,b,c", "2", "true"], {}, "Set NODE_RANK"),
        (["a,b,c", "2", "true"], {"NODE_RANK": "3"}, "counted from 0"),
        (["a,b,c", "2", "true"], {"NODE_RANK": "0", "MAX_RESTARTS": "x[$(touch injected)]"}, "whole number"),
    ],
)
def test_host_sh_refuses_bad_input(tmp_path, words, variables, reason):
    done = subprocess.run(
        [EXAMPLES / "host.sh", *words], cwd=tmp_path, env=environment(**variables), capture_output=True, text=True
    )
    assert done.returncode == 2
    assert reason in done.stderr
    assert not list(tmp_path.iterdir())
