"""Under NCCL, a sum with a dead rank neither ends nor raises. The second device's back end does the same."""

import pytest

from lightning_draco.reducers.peer import PeerReducer
from tests import ranks
from tests.device.collectives import BACKEND
from tests.device.machines import Machine
from tests.device.memory import NAME
from tests.device.scenarios import Model, clean
from tests.losses.project import Fate, Mishap
from tests.training import same_bits


def lose_rank_1(machine, **strategy):
    """The strategy's timeout is 30 minutes, so a rank that waits for it fails the launch."""
    death = Fate([Mishap("kill", 1, "sum", epoch=0, returns=False, batch=1)])
    return ranks.launch(lambda _: machine.job().fit(Model(), death, **strategy), machine.ranks)


@pytest.mark.parametrize(
    "machine",
    [Machine(NAME, 2, BACKEND), pytest.param(Machine("cuda", 2, "nccl"), marks=pytest.mark.gpu)],
    ids=str,
)
def test_a_job_with_one_lane_stops_and_names_the_rank(machine):
    survivor, _ = lose_rank_1(machine, max_adversaries=0)
    assert survivor.error.startswith("DracoError: Rank 0 waited for rank 1"), survivor.trace


@pytest.mark.parametrize(
    "machine",
    [
        pytest.param(Machine(NAME, 6, BACKEND), marks=pytest.mark.slow),
        pytest.param(Machine("cuda", 6, "nccl"), marks=pytest.mark.gpu),
    ],
    ids=str,
)
def test_the_other_lanes_go_on_to_the_unbroken_runs_bits(machine):
    unbroken, outcomes = machine.run(clean)[0], lose_rank_1(machine)
    finished = [outcome.value for outcome in outcomes if outcome.value is not None]
    assert len(finished) == 4, [outcome.error for outcome in outcomes]
    assert all(same_bits(result.state, unbroken.state) for result in finished)


@pytest.mark.slow
def test_a_rank_that_is_stuck_waiting_for_its_device_is_freed(monkeypatch):
    """As it is while CUDA loads a kernel."""

    def submit(self, parameters, original=PeerReducer.submit):
        while not self._open.is_idle(1):
            pass
        return original(self, parameters)

    monkeypatch.setattr(PeerReducer, "submit", submit)
    survivor, _ = lose_rank_1(Machine(NAME, 2, BACKEND), max_adversaries=0)
    assert survivor.error.startswith("DracoError: Rank 0 waited for rank 1"), survivor.trace
