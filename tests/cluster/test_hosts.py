"""The example's ``host.sh`` on three hosts with two ranks each."""

import time

import pytest

from tests.cluster.harness import STEPS_PER_EPOCH, assert_same_bits

pytestmark = pytest.mark.timeout(480)


@pytest.mark.parametrize("host", [pytest.param(0, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.extra)])
def test_a_host_whose_link_was_down_joins_again_in_the_same_processes(hosts, run, clean_run, host):
    cut, held = 5, STEPS_PER_EPOCH + 2
    ranks = {2 * host, 2 * host + 1}
    options = ("--view=ddp", "--heartbeat-timeout", "8", "--pause", str(cut), str(held), "--dawdle", str(held))
    launchers = hosts.host_sh(run, *options)
    before = run.wait_for(f"paused-{cut}")

    with hosts.unplugged(host):
        run.release(cut)
        assert set(run.wait_for(f"paused-{held}", ranks=4)) == set(range(6)) - ranks
        assert (run.folder / "results" / "last.ckpt").exists()
    run.release(held)

    assert [launcher.wait() for launcher in launchers] == [0, 0, 0], run.log
    assert run.final("pid") == {record["pid"] for record in before.values()}
    assert_same_bits(run, clean_run)
    assert run.named("lost") == run.named("joined") == ranks
    assert run.suspects() == set()


@pytest.mark.extra
def test_sigterm_on_one_host_stops_all_and_none_starts_again(hosts, run):
    launchers = hosts.host_sh(run, "--pause", "2")
    run.wait_for("paused-2")

    launchers[1].terminate()
    time.sleep(3)  # host.sh passes the signal on within a second
    run.release(2)

    assert [launcher.wait() for launcher in launchers] == [0, 143, 0], run.log
    assert not run.records("end")
    assert len(list(run.folder.glob("start-*"))) == 6
