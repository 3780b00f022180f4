"""The example's ``sbatch`` file on a real SLURM cluster."""

import os
import re
import signal

import pytest

from tests.cluster.harness import RELEASED_SBATCH, STEPS, STEPS_PER_EPOCH, assert_same_bits, outcome

pytestmark = pytest.mark.timeout(480)

NO_RESTARTS = "--export=ALL,MAX_RESTARTS=0"


@pytest.mark.slow
def test_the_example_trains_as_it_stands_and_names_nobody(clean_run):
    assert outcome(clean_run.log)[1] > 0.7
    assert clean_run.suspects() == set()


@pytest.mark.extra
@pytest.mark.parametrize(
    ("options", "host", "ranks"),
    [
        pytest.param(("--distribution=block",), "node1", (2, 3), id="block"),
        pytest.param(("--distribution=cyclic",), "node1", (1, 4), id="cyclic"),
        pytest.param(("--distribution=cyclic",), "node0", (0, 3), id="cyclic-first-node"),
        pytest.param(("--distribution=cyclic", "--nodes=4"), "node2", (2, 6), id="cyclic-four-nodes"),
    ],
)
def test_under_the_released_file_a_lying_node_changes_no_bit_and_is_named(
    slurm, run, clean_weights, options, host, ranks
):
    job = slurm.submit(run, "--view=ddp", "--liars", *map(str, ranks), options=options, file=RELEASED_SBATCH)

    assert slurm.finish(run, job) == "COMPLETED", run.log
    records = run.records("end")
    assert len(records) == int(slurm.field(job, "NumTasks"))
    assert {rank for rank, record in records.items() if record["host"] == host} == set(ranks)
    assert {record["weights"] for record in records.values() if record["host"] != host} == {clean_weights}
    assert all(record["sizes"] == [2, 2, 2] for record in records.values())
    assert outcome(run.log)[2] == clean_weights
    assert run.suspects() == {(rank, host) for rank in ranks}
    assert host in run.log


@pytest.mark.parametrize(
    "ranks",
    [pytest.param((0, 1), marks=pytest.mark.slow), pytest.param((3,), marks=pytest.mark.extra)],
    ids=["first-node", "one-rank"],
)
def test_a_node_whose_tasks_are_killed_comes_back_and_the_job_is_not_requeued(slurm, run, clean_run, ranks):
    lost, held = 5, STEPS_PER_EPOCH + 2
    job = slurm.submit(run, "--pause", str(lost), str(held), "--dawdle", str(held))
    node = {ranks[0] // 2 * 2, ranks[0] // 2 * 2 + 1}

    # The task is the shell around the rank. If it lives, it has to end the node's other rank.
    run.kill(ranks, lost, with_parent=len(ranks) == 2)
    survivors = run.wait_for(f"paused-{held}", ranks=4)
    run.let_return(node, held)

    assert slurm.finish(run, job) == "COMPLETED", run.log
    assert slurm.field(job, "Restarts") == "0"
    assert_same_bits(run, clean_run)
    records = run.records("end")
    assert all(records[rank]["pid"] == record["pid"] for rank, record in survivors.items())
    assert set(ranks) <= run.named("lost") <= node
    assert run.named("joined") == node
    assert run.suspects() == set()


@pytest.mark.extra
def test_with_two_nodes_killed_all_start_again_from_the_checkpoint(slurm, run, clean_weights):
    step = STEPS_PER_EPOCH + 5
    job = slurm.submit(run, "--pause", str(step))

    run.kill((2, 5), step)

    assert slurm.finish(run, job) == "COMPLETED", run.log
    assert slurm.field(job, "Restarts") == "0"
    assert (run.final("first_step"), run.final("weights")) == ({STEPS_PER_EPOCH}, {clean_weights})


@pytest.mark.extra
def test_under_the_released_file_a_killed_rank_fails_the_job(slurm, run):
    job = slurm.submit(run, "--pause", "5", "--dawdle", "5", options=("--ntasks-per-node=1",), file=RELEASED_SBATCH)

    os.kill(run.wait_for("paused-5", ranks=3)[1]["pid"], signal.SIGKILL)
    run.release(5)

    assert slurm.finish(run, job) in ("FAILED", "CANCELLED"), run.log
    assert not run.records("end")


@pytest.mark.extra
def test_with_the_first_node_out_its_stand_in_checkpoints_and_requeues(slurm, run):
    lost, held = 3, 6
    job = slurm.submit(run, "--pause", str(lost), str(held), options=("--ntasks-per-node=1", NO_RESTARTS))
    os.kill(run.wait_for(f"paused-{lost}", ranks=3)[0]["pid"], signal.SIGKILL)
    run.release(lost)
    run.wait_for(f"paused-{held}", ranks=2)

    slurm.command("scancel", "--signal=USR1", job)
    run.wait_for("signalled", ranks=2)
    run.release(held)

    run.wait_until(lambda: slurm.field(job, "JobState") == "PENDING")
    assert len(list(run.folder.rglob("hpc_ckpt_*.ckpt"))) == 1


@pytest.mark.extra
def test_one_node_cannot_frame_an_honest_rank(slurm, run, clean_weights):
    # Both ranks of node1 accuse rank 4. As a control, ranks of two nodes accuse rank 1, which is beyond `s`.
    job = slurm.submit(run, "--accuse", "[[2, 4], [3, 4], [3, 1], [5, 1]]", options=("--distribution=block",))

    assert slurm.finish(run, job) == "COMPLETED", run.log
    assert [run.records("end")[rank]["host"] for rank in (2, 3, 5)] == ["node1", "node1", "node2"]
    assert run.suspects() == {(1, "node0")}
    assert "rank 4" not in run.log.lower()
    assert run.final("weights") == {clean_weights}


@pytest.mark.extra
def test_too_few_nodes_are_refused_by_name(slurm, run):
    job = slurm.submit(run, options=("--nodes=2", "--nodelist=node1,node3", NO_RESTARTS))

    assert slurm.finish(run, job) == "FAILED"
    assert "needs 3 hosts" in run.log
    assert "(node1, node3)" in run.log


@pytest.mark.extra
def test_a_node_that_never_joins_ends_the_job_with_what_to_check(slurm, run):
    job = slurm.submit(run, "--absent", "node2", "--timeout", "5", options=("--ntasks-per-node=1", NO_RESTARTS))

    assert slurm.finish(run, job) == "FAILED"
    assert re.search(r"DracoError: .*[Cc]heck", run.log), run.log


@pytest.mark.extra
def test_a_signal_checkpoints_and_requeues_and_a_named_node_can_be_left_out(slurm, run, clean_weights):
    step = STEPS_PER_EPOCH + 5
    job = slurm.submit(run, "--pause", str(step), options=("--exclude=node1",))
    run.wait_for(f"paused-{step}")

    slurm.command("scancel", "--signal=USR1", job)
    run.wait_for("signalled")
    run.release(step)
    run.wait_until(lambda: slurm.field(job, "JobState") == "PENDING")
    assert len(list(run.folder.rglob("hpc_ckpt_*.ckpt"))) == 1
    slurm.command("scontrol", "update", f"JobId={job}", "StartTime=now")

    assert slurm.finish(run, job) == "COMPLETED", run.log
    assert slurm.field(job, "Restarts") == "1"
    assert (run.final("first_step"), run.final("last_step")) == ({step + 1}, {STEPS})
    assert run.final("weights") == {clean_weights}
    assert run.final("host") == {"node0", "node2", "node3"}
