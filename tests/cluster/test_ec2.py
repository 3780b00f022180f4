"""The user data that ``draco-ec2 up`` gives its instances, run on three hosts, with moto as their S3."""

import sys
from pathlib import Path

import pytest

from tests.cluster.harness import ROOT, STEPS, outcome

pytestmark = [pytest.mark.extra, pytest.mark.timeout(480)]


def test_the_generated_script_restarts_a_killed_worker_and_leaves_its_files_in_s3(hosts, run, clean_weights):
    pytest.importorskip("moto.server")
    pytest.importorskip("s3fs")
    from tests.ec2.account import moto_environment
    from tests.ec2.test_startup import ARGUMENTS

    # moto listens on the hub, where the hosts can reach it and this process can't, so the user's side runs there too.
    variables = moto_environment("http://hub:5000") | {"MOTO_EC2_LOAD_DEFAULT_AMIS": "false"}
    server = hosts.start(run, "hub", sys.executable, "-m", "moto.server", "-H", "hub", "-p", "5000", **variables)
    run.alive = lambda: server.poll() is None
    run.wait_until(lambda: "Running on" in run.log)

    def user(*words: str) -> None:
        script = str(Path(__file__).with_name("ec2_user.py"))
        assert hosts.start(run, "hub", sys.executable, script, *words, **variables).wait() == 0, run.log

    notes = [f"--note={text}" for text in ARGUMENTS if text != "--"]
    lost, held = 5, 8
    pace = ("--pause", str(lost), str(held), "--dawdle", str(held))
    user("up", str(ROOT), "--epochs", "3", "--records", str(run.folder), *pace, *notes)
    nodes = [
        hosts.start(run, host, "bash", "user-data.sh", DRACO_HOME=str(run.folder / f"node{host}"), **variables)
        for host in range(3)
    ]
    run.alive = lambda: all(node.poll() is None for node in nodes)
    run.kill([2], lost)
    survivors = run.wait_for(f"paused-{held}", ranks=4)
    run.let_return([2], held)

    assert [node.wait() for node in nodes] == [0, 0, 0], run.log
    user("down")

    kept = run.folder / "bucket" / "digits"
    logs = {path.name: path.read_text() for path in kept.glob("logs/*/*.log")}
    assert sorted(logs) == ["node0.log", "node1.log", "node2.log"]
    step, _, weights = outcome("".join(logs.values()))
    assert (step, weights) == (STEPS, clean_weights)
    assert (kept / "output" / "last.ckpt").stat().st_size > 0
    assert len(list(kept.glob("logs/*/state/finished-*"))) == 3
    records = run.records("end")
    assert [record["weights"] for record in records.values()] == [clean_weights] * 6
    assert all(records[rank]["pid"] == record["pid"] for rank, record in survivors.items())
    assert (run.named("lost"), run.named("joined"), run.suspects()) == ({2}, {2, 3}, set())
    received = [record["notes"] for record in run.records("notes").values()]
    assert received == [[note.removeprefix("--note=") for note in notes]] * 6
