"""A lane is lost for good. The others finish with the unbroken run's bits, or stop with the cause."""

import os
import signal
import time
from datetime import timedelta
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch

from lightning_draco import Adversary, DracoStrategy
from lightning_draco.protocol.reception import Reception
from lightning_draco.transport.frames import Cause, Missing
from lightning_draco.transport.transport import Transport
from lightning_draco.transport.zeromq import ZeroMQLinks
from tests.losses.project import BATCHES, Mishap, Project, assert_unharmed, launch_project, unbroken
from tests.ranks import launch
from tests.training import Classifier, loader, make_trainer, same_bits
from tests.wire import runtime_of


@pytest.mark.slow
def test_another_rank_does_the_work_of_a_rank_0_that_was_killed_in_a_save():
    outcomes, reference = launch_project([Mishap("kill", 0, "save", 1, returns=False)], 3), unbroken(3)
    assert_unharmed(outcomes, reference, present=[1, 2])
    result = outcomes[1].value
    assert (result.is_lead, outcomes[2].value.is_lead) == (True, False)
    assert result.story() == [("lost", 0, "died")]
    assert result.counts == {}
    assert result.logged("train_loss_step") == reference.logged("train_loss_step")
    assert result.logged("draco/lanes_present")[-1][1] == 2
    assert "with 2 of 3 lanes. Absent: rank 0" in outcomes[1].output
    assert "A wrong value is still caught, but it now stops the job" in outcomes[1].output


@pytest.mark.slow
def test_with_a_server_the_same_kill_stops_the_job():
    outcomes = launch_project([Mishap("kill", 0, "save", 1, returns=False)], 3, topology="server")
    assert all("DracoError" in outcome.error and "rank 0" in outcome.error for outcome in outcomes[1:])


@pytest.mark.slow
@pytest.mark.parametrize("how", ["kill", pytest.param("stop", marks=pytest.mark.extra)])
def test_the_lane_mate_of_a_rank_that_never_comes_back_ends_with_the_job(how):
    outcomes = launch_project([Mishap(how, 0, "sum", 1, returns=False)], 6, 3)
    assert_unharmed(outcomes, unbroken(6, 3), present=[2, 3, 4, 5])
    assert outcomes[1].error == "Absent: 0"
    assert "the job has finished its fit without this rank" in outcomes[1].output
    assert [rank for _, rank, _ in outcomes[2].value.story()] == [0]


@pytest.mark.slow
def test_with_too_few_lanes_the_job_stops_at_once():
    """The timeout is 30 minutes."""
    mishaps = [Mishap("kill", 0, "step", 0, returns=False), Mishap("kill", 2, "step", 1, returns=False)]
    error = launch_project(mishaps, 3)[1].error
    assert error.startswith("DracoError: Rank 1 waited for rank 2")
    assert "Of 3 lanes, 2 are absent" in error


@pytest.mark.slow
@pytest.mark.parametrize(("target", "step"), [("gradient", 6), ("metrics", 6), ("state", 7)])
def test_a_lie_while_a_lane_is_absent_stops_the_job_before_any_wrong_bit(target, step):
    """The state that is changed is the optimizer's, which shows a step later."""

    class Keeper(pl.Callback):
        def on_exception(self, trainer, pl_module, exception):
            print("stopped at step", trainer.global_step)

    liar = Adversary(ranks=[2], target=target, start_step=6)
    outcomes = launch_project([Mishap("kill", 0, "step", 0, returns=False)], 3, callbacks=[liar, Keeper()])
    assert f"stopped at step {step}\n" in outcomes[1].output
    for outcome in outcomes[1:]:
        assert outcome.error.startswith("DracoError: No quorum")
        assert "Of 3 lanes, 1 is absent" in outcome.error


class Lying(Project):
    """From the second epoch on, rank 0 is wrong in one value that no gradient shows."""

    def __init__(self, place):
        super().__init__()
        self.place, self.average = place, torch.ones(4)

    def error(self, place):
        return float(place == self.place and self.global_rank == 0 and self.current_epoch > 0)

    def on_train_epoch_end(self):
        self.log("score", 1 + self.error("score"), sync_dist=True)
        self.trainer.strategy.broadcast(0.1 + self.error("broadcast"))
        self.average += 1 + self.error("average")
        # These differ by nature, which the first epoch has shown.
        self.log("process", float(os.getpid()), sync_dist=True)
        self.all_gather(torch.tensor(os.getpid()))
        self.log("rank 0's", 5.0 * self.trainer.is_global_zero, sync_dist=True, reduce_fx="sum")
        super().on_train_epoch_end()

    def on_save_checkpoint(self, checkpoint):
        checkpoint["average"] = self.average


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("nowhere", None),
        ("score", "replicas differ in the metric `score`"),
        ("broadcast", "sent other numbers than its replicas"),
        ("average", "replicas differ in the checkpoint's entry ('average',)"),
    ],
)
def test_with_a_lane_absent_a_lie_is_not_taken_for_a_value_that_differs_by_nature(place, cause):
    mishaps = [Mishap("kill", 2, "step", 1, returns=False)]
    outcomes = launch_project(mishaps, 3, variant=lambda: {"model": Lying(place)})
    if cause is None:
        assert same_bits(outcomes[0].value.state, unbroken(3).state), outcomes[0].trace
    else:
        assert all(cause in outcome.error for outcome in outcomes[:2]), outcomes[0].error


@pytest.mark.slow
def test_a_late_rank_is_waited_for_until_the_timeout_and_then_comes_back():
    class Dawdler(pl.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_rank == 0 and trainer.global_step == 2:
                time.sleep(3)  # past the heartbeats' timeout
            if trainer.global_rank == 0 and trainer.global_step == 10:
                assert all(runtime_of(trainer).transport.gone([peer], 60) for peer in (1, 2))

    limits = {"heartbeat_timeout": timedelta(seconds=2), "timeout": timedelta(seconds=6)}
    outcomes = launch_project([], 3, callbacks=[Dawdler()], **limits)
    assert_unharmed(outcomes, unbroken(3))
    assert outcomes[0].value.story() == [("lost", 0, "late"), ("joined", 0, None)]
    assert outcomes[0].value.events[0]["step"] == 10


@pytest.mark.slow
@pytest.mark.parametrize(("late", "hasty", "hook"), [(0, 2, "on_train_batch_end"), (2, 0, "on_validation_batch_start")])
def test_a_late_rank_that_wakes_when_only_one_peer_has_given_up_on_it_comes_back(late, hasty, hook):
    def dawdle(trainer, *_):
        runtime, rank = runtime_of(trainer), trainer.global_rank
        if trainer.current_epoch == 1 and not Path(f"{rank}.dawdled").exists():
            Path(f"{rank}.dawdled").touch()
            runtime.transport.long_pause, runtime.presence.seconds = 2, 4 if rank == hasty else 60
            assert rank != late or runtime.transport.gone([hasty], 60)

    def calm_down(trainer, *_):
        presence = runtime_of(trainer).presence
        if presence.attendance.is_broken:
            presence.seconds = 60

    hooks = pl.callbacks.LambdaCallback(on_train_batch_start=calm_down, **{hook: dawdle})
    outcomes = launch_project([], 3, 3, callbacks=[hooks])
    assert_unharmed(outcomes, unbroken(3))
    assert outcomes[0].value.story() == [("lost", late, "late"), ("joined", late, None)]
    assert "as it didn't answer in time" in outcomes[late].output
    assert not any("Hosts to drain" in outcome.output for outcome in outcomes)


@pytest.mark.slow
def test_one_peer_cannot_have_the_host_of_a_busy_rank_listed():
    """After a pause this long, the rank takes the liar's word and leaves."""

    def lie(trainer, *_):
        runtime, rank = runtime_of(trainer), trainer.global_rank
        if trainer.global_step == 10:
            runtime.transport.long_pause = 0
            if rank == 0:
                Path("busy").touch()
                assert runtime.transport.gone([1], 60)
            if rank == 1:
                wait_for(Path("busy"))
                runtime.presence.require({0: Missing(Cause.LOST)}, "")

    outcomes = launch_project([], 3, 3, callbacks=[pl.callbacks.LambdaCallback(on_train_batch_end=lie)])
    assert_unharmed(outcomes, unbroken(3))
    assert outcomes[0].value.story() == [("lost", 0, "late"), ("joined", 0, None)]


@pytest.mark.slow
def test_a_waiting_rank_learns_of_the_end_though_its_replicas_finish_one_after_the_other():
    def scenario(rank):
        def fail(trainer, *_):
            if (rank, trainer.global_step) == (1, 8):
                raise OSError("bad luck")

        def close_late(reception, close=Reception.close):
            wait_for(Path("0.pickle"))
            time.sleep(1)
            close(reception)

        if rank == 2:
            Reception.close = close_late
        callback = pl.callbacks.LambdaCallback(on_train_batch_end=fail)
        make_trainer(DracoStrategy(seed=1), max_epochs=1, callbacks=[callback]).fit(Classifier(), loader(32))

    assert [outcome.error for outcome in launch(scenario, 3)] == [None, "Absent: 0", None]


@pytest.mark.slow
def test_a_rank_0_that_thaws_in_a_save_after_the_fit_changes_no_checkpoint():
    mishap = Mishap("stop", 0, "save", 0, returns=False)

    class Thaw(pl.Callback):
        def on_fit_end(self, trainer, pl_module):
            os.kill(int(mishap.marker.read_text()), signal.SIGCONT) if trainer.global_rank == 1 else None
            wait_for(Path("0.pickle"))

    outcomes, reference = launch_project([mishap], 3, callbacks=[Thaw()]), unbroken(3)
    assert not any(f"step={BATCHES}." in name for name in reference.files), "its file must be one that has gone since"
    assert_unharmed(outcomes, reference, present=[1, 2])
    assert outcomes[0].error == "Absent: 0"


def wait_for(path):
    deadline = time.monotonic() + 60
    while not path.exists():
        assert time.monotonic() < deadline, path
        time.sleep(0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("world_size", "nodes", "first"), [(3, 1, 0), (6, 3, 3)], ids=["a replica", "its lane-mate"])
def test_a_rank_that_thaws_when_only_one_peer_has_given_up_on_it_is_reported(world_size, nodes, first):
    """Heartbeats don't run out everywhere at once."""
    mishap = Mishap("stop", 2, "step", 0)

    def before(rank):
        take_pulse, say = ZeroMQLinks.take_pulse, Transport._bid

        def wake(transport, peer, frame):
            say(transport, peer, frame)
            if peer == mishap.rank:
                os.kill(int(mishap.marker.read_text()), signal.SIGCONT)

        if rank == first:
            Transport._bid = wake
        elif rank != mishap.rank:
            ZeroMQLinks.take_pulse = lambda links, peer, seconds: take_pulse(links, peer, 100 * seconds)

    outcomes = launch_project([mishap], world_size, nodes, before=before)
    assert_unharmed(outcomes, unbroken(world_size, nodes))
    assert [each for each in outcomes[0].value.story() if each[0] != "joined"] == [("lost", 2, "silent")]
