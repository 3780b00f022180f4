"""Bad messages on real sockets in real jobs."""

import os
import signal
import time
from datetime import timedelta
from pathlib import Path

import pytest
import pytorch_lightning as pl

from lightning_draco import Adversary
from tests.ranks import launch, run
from tests.state.support import After
from tests.training import same_bits, train
from tests.transport.intruders import curve, knock, strangers_try
from tests.wire import Forger, changed, runtime_of

SHORT = {"max_epochs": 1, "limit_train_batches": 4}


def at_step_one(make):
    """Rank 2 sends what ``make`` makes of its ballot on the gradient."""
    return Forger(
        [2], lambda peer, key, ballot, frame: make(frame) if key.step == 1 and "gradient" in key.purpose else [frame]
    )


class Intruder(pl.Callback):
    """Before rank 2 sends a ballot to rank 0, ``intrude`` gets a false one, rank 0's contact and rank 2's links."""

    def __init__(self, intrude):
        self.intrude, self.results = intrude, []

    def on_train_start(self, trainer, pl_module):
        links = runtime_of(trainer).transport.links

        def forge(peer, key, ballot, frame):
            if peer == 0 and key.step == 1 and "gradient" in key.purpose:
                false = changed(frame, own=ballot.own._replace(digest=bytes(32)), context=b"false".ljust(32))
                self.results.append(self.intrude(false, links._contacts[0], links))
            return [frame]

        Forger([2], forge).on_train_start(trainer, pl_module)


def as_rank_four(frame, contact, links):
    """With rank 4's public key, and with the forger's own keys under rank 4's name."""
    theirs = curve(links._contacts[4], (None, None))["curve_serverkey"]
    with knock(contact.endpoint, [frame], **curve(contact, (theirs, links._secret_key))) as with_their_key:
        pass
    with knock(contact.endpoint, [frame], **curve(contact, (links._public_key, links._secret_key)), routing_id=b"4"):
        links.wait(lambda: False, 0.2)
    return with_their_key


CASES = {
    "oversized": lambda: [at_step_one(lambda frame: [frame.ljust(64 << 20)])],
    "oversized, then the real one": lambda: [at_step_one(lambda frame: [bytes(1 << 20), frame])],
    "oversized, from a rank that needs a repair": lambda: [
        at_step_one(lambda frame: [bytes(1 << 20)]),
        Adversary(ranks=[2]),
    ],
    "short": lambda: [at_step_one(lambda frame: [frame[:-9]])],
    "empty": lambda: [at_step_one(lambda frame: [b""])],
    "forged sender": lambda: [Intruder(as_rank_four)],
    "stranger": lambda: [Intruder(lambda frame, contact, links: strangers_try(contact, [frame]))],
}


@pytest.fixture(scope="module")
def results():
    def scenario(rank):
        cases = {"clean": [], **{name: make() for name, make in CASES.items()}}
        trained = {name: train(*callbacks, trainer=SHORT) for name, callbacks in cases.items()}
        return trained, [cases[name][0].results for name in ("forged sender", "stranger")]

    return run(scenario, 6)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_job_ends_with_the_clean_bits_and_names_nobody_honest(results, name):
    for trained, _ in results:
        assert same_bits(trained[name].state, results[0][0]["clean"].state)
        assert set(trained[name].counts) <= (set() if name == "stranger" else {2})
        assert set(trained[name].lane_counts) <= (set() if name == "stranger" else {1})


@pytest.mark.slow
def test_the_intruders_did_try_and_did_not_get_in(results):
    assert results[2][1] == [[False], [0]]


@pytest.mark.slow
def test_a_child_that_outlives_a_killed_rank_does_not_hide_its_death():
    """A loader's worker is such a child, for some seconds. With this heartbeat, the others would wait for an hour."""

    def die(trainer):
        if (child := os.fork()) == 0:
            time.sleep(200)
            os._exit(0)
        Path("child").write_text(str(child))
        os.kill(os.getpid(), signal.SIGKILL)

    def scenario(rank):
        steps = train(After(2, 1, die), heartbeat_timeout=timedelta(hours=1)).steps
        if rank == 0:
            os.kill(int(Path("child").read_text()), signal.SIGKILL)
        return steps

    assert [outcome.value for outcome in launch(scenario, 3, ignore=[1])] == [24, None, 24]
