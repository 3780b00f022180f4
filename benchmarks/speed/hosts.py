"""Run timed jobs on several hosts with slow links, made on this machine by a ``hosts-local`` script.

The script must offer ``up N RATE``, ``run INDEX COMMAND...`` and ``down``, and make hosts called ``node<INDEX>`` that
reach each other on ``eth0`` and share this machine's files. Network namespaces do that.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from benchmarks.launch import JobFailed, kill_tree, use_one_thread
from benchmarks.speed.job import Job, Measurement, read_measurement, run_job

_CHECKOUT = Path(__file__).resolve().parents[2]
_FIRST_PORT = 29500


def measure_on_hosts(jobs: Sequence[Job], script: Path, rate: str) -> list[Measurement]:
    """Make the hosts, run the jobs on them one after another, and remove the hosts.

    Args:
        jobs: Jobs with the same number of nodes.
        script: The ``hosts-local`` script.
        rate: Each link's speed, such as "1gbit".
    """
    # A name of its own keeps these hosts apart from any others on the machine.
    environment = {**os.environ, "HOSTS_LOCAL_NAME": f"speed{os.getpid()}"}
    made = subprocess.run([script, "up", str(jobs[0].nodes), rate], env=environment, capture_output=True, text=True)
    if made.returncode:
        raise JobFailed(f"{script} could not make the hosts: {made.stderr.strip()}")
    try:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "jobs.json").write_text(json.dumps([asdict(job) for job in jobs]))
            _run_nodes(jobs[0].nodes, script, folder, environment)
            return [read_measurement(job, folder / str(index)) for index, job in enumerate(jobs)]
    finally:
        subprocess.run([script, "down"], env=environment, check=True)


def _run_nodes(count: int, script: Path, folder: Path, environment: dict[str, str]) -> None:
    environment = {**environment, "MASTER_ADDR": "node0", "GLOO_SOCKET_IFNAME": "eth0"}
    nodes = [
        subprocess.Popen(
            [script, "run", str(node), sys.executable, "-m", "benchmarks.speed.hosts", folder],
            env={**environment, "NODE_RANK": str(node)},
            cwd=_CHECKOUT,
        )
        for node in range(count)
    ]
    try:
        # Each node ends its own job at the timeout, but one that fails would leave the others waiting until then.
        while (statuses := {node.poll() for node in nodes}) != {0}:
            if statuses - {None, 0}:
                raise JobFailed("A host's job failed: its output is above.")
            time.sleep(0.5)
    finally:
        for node in nodes:
            if node.poll() is None:
                kill_tree(node.pid)
                node.wait()


def _run_this_node(folder: Path) -> None:
    use_one_thread()
    for index, options in enumerate(json.loads((folder / "jobs.json").read_text())):
        # On one port, a fast node could join the rendezvous of the job that has just ended.
        os.environ["MASTER_PORT"] = str(_FIRST_PORT + index)
        (folder / str(index)).mkdir(exist_ok=True)
        run_job(Job(**options), folder / str(index))


if __name__ == "__main__":
    _run_this_node(Path(sys.argv[1]))
