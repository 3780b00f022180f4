"""The example's ``torchrun.sh`` on three hosts with two ranks each."""

import os
import re
import shutil
import signal
from pathlib import Path

import pytest

import lightning_draco
from tests.cluster.harness import STEPS, STEPS_PER_EPOCH

pytestmark = pytest.mark.timeout(480)


@pytest.mark.extra
def test_a_killed_worker_restarts_the_job_from_its_checkpoint_to_the_same_bits(hosts, run, clean_weights):
    # The other hosts train on until their agents stop them, and mustn't reach the end first.
    step = STEPS_PER_EPOCH + 1
    agents = hosts.torchrun(run, "--view=ddp", "--pause", str(step), "--dawdle", str(step))

    os.kill(run.wait_for(f"paused-{step}")[3]["pid"], signal.SIGKILL)
    run.release(step)

    assert [agent.wait() for agent in agents] == [0, 0, 0], run.log
    assert [record["sizes"] for record in run.records("end").values()] == [[2, 2, 2]] * 6
    assert run.final("first_step") in ({STEPS_PER_EPOCH}, {2 * STEPS_PER_EPOCH})
    assert (run.final("last_step"), run.final("weights")) == ({STEPS}, {clean_weights})
    assert run.suspects() == set()


@pytest.mark.extra
def test_without_a_liar_no_gradient_crosses_a_link(hosts, run):
    # The span takes in the end of an epoch, with its checkpoint.
    first, last = 2, 2 + STEPS_PER_EPOCH
    agents = hosts.torchrun(run, "--width", "1024", "--pause", str(first), str(last))
    counters = []
    for step in (first, last):
        run.wait_for(f"paused-{step}")
        counters.append([hosts.traffic(host) for host in range(3)])
        run.release(step)

    assert [agent.wait() for agent in agents] == [0, 0, 0], run.log
    (gradient_bytes,) = run.final("gradient_bytes")
    per_step = [(after - before) / (last - first) for before, after in zip(*counters, strict=True)]
    print(f"Bytes a step on each link: {[round(each) for each in per_step]}. The gradient: {gradient_bytes}.")
    assert min(per_step) > 0
    assert max(per_step) < 0.01 * gradient_bytes


@pytest.mark.extra
def test_hosts_with_other_settings_or_versions_are_refused_by_name(hosts, run):
    other = shutil.copytree(Path(lightning_draco.__file__).parent, run.folder / "other" / "lightning_draco")
    (other / "_version.py").write_text('__version__ = "0.0.1"\n')
    agents = [
        *hosts.torchrun(run, hosts=[0], ranks=1, MAX_RESTARTS="0"),
        *hosts.torchrun(run, hosts=[1], ranks=1, MAX_RESTARTS="0", PYTHONPATH=str(other.parent)),
        *hosts.torchrun(run, "--max-adversaries", "0", hosts=[2], ranks=1, MAX_RESTARTS="0"),
    ]

    assert all(agent.wait() != 0 for agent in agents)
    assert re.search(r"but 0\.0\.1 on rank \d\W+(on )?node1", run.log), run.log
    assert re.search(r"max_adversaries.* but 0 on rank \d\W+(on )?node2", run.log), run.log


@pytest.mark.slow
def test_a_host_that_never_joins_ends_the_wait_with_what_to_check(hosts, run):
    agents = hosts.torchrun(run, hosts=(0, 1), JOIN_TIMEOUT="10")

    assert all(agent.wait() != 0 for agent in agents)
    assert "RendezvousTimeoutError" in run.log
    assert run.log.count("check that this command runs on all 3 hosts, and that each can reach node0:29400") == 2
