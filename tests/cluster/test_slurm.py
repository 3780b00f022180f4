"""The example's ``sbatch`` file on a real SLURM cluster."""

import re

import pytest

from tests.cluster.harness import STEPS, STEPS_PER_EPOCH, outcome

pytestmark = pytest.mark.timeout(480)


@pytest.mark.slow
def test_the_example_trains_as_it_stands_and_names_nobody(clean_run):
    assert outcome(clean_run.log)[1] > 0.7
    assert clean_run.suspects() == set()


@pytest.mark.parametrize(
    ("options", "host", "ranks"),
    [
        pytest.param(("--distribution=block",), "node1", (2, 3), id="block", marks=pytest.mark.extra),
        pytest.param(("--distribution=cyclic",), "node1", (1, 4), id="cyclic", marks=pytest.mark.extra),
        pytest.param(("--distribution=cyclic",), "node0", (0, 3), id="cyclic-first-node", marks=pytest.mark.slow),
        pytest.param(
            ("--distribution=cyclic", "--nodes=4"), "node2", (2, 6), id="cyclic-four-nodes", marks=pytest.mark.extra
        ),
    ],
)
def test_a_lying_node_changes_no_bit_and_is_named(slurm, run, clean_weights, options, host, ranks):
    job = slurm.submit(run, "--view=ddp", "--liars", *map(str, ranks), options=options)

    assert slurm.finish(run, job) == "COMPLETED", run.log
    records = run.records("end")
    assert len(records) == int(slurm.field(job, "NumTasks"))
    assert {rank for rank, record in records.items() if record["host"] == host} == set(ranks)
    assert {record["weights"] for record in records.values() if record["host"] != host} == {clean_weights}
    assert all(record["sizes"] == [2, 2, 2] for record in records.values())
    assert outcome(run.log)[2] == clean_weights
    assert run.suspects() == {(rank, host) for rank in ranks}
    assert host in run.log


@pytest.mark.extra
def test_one_node_cannot_frame_an_honest_rank(slurm, run, clean_weights):
    # Both ranks of node1 accuse rank 4. As a control, ranks of two nodes accuse rank 1, which is beyond `s`.
    job = slurm.submit(run, "--accuse", "[[2, 4], [3, 4], [3, 1], [5, 1]]", options=("--distribution=block",))

    assert slurm.finish(run, job) == "COMPLETED", run.log
    assert [run.records("end")[rank]["host"] for rank in (2, 3, 5)] == ["node1", "node1", "node2"]
    assert run.suspects() == {(1, "node0")}
    assert "rank 4" not in run.log.lower()
    assert run.final("weights") == {clean_weights}


@pytest.mark.slow
def test_too_few_nodes_are_refused_by_name(slurm, run):
    job = slurm.submit(run, options=("--nodes=2", "--nodelist=node1,node3"))

    assert slurm.finish(run, job) == "FAILED"
    assert "needs 3 hosts" in run.log
    assert "(node1, node3)" in run.log


@pytest.mark.slow
def test_a_node_that_never_joins_ends_the_job_with_what_to_check(slurm, run):
    job = slurm.submit(run, "--absent", "node2", "--timeout", "5", options=("--ntasks-per-node=1",))

    assert slurm.finish(run, job) == "FAILED"
    assert re.search(r"DracoError: .*[Cc]heck", run.log), run.log


@pytest.mark.slow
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
