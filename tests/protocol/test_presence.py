"""In memory: a lost rank ends the job, and every survivor's error names it, however far away it was."""

import pytest

from lightning_draco import DracoError
from tests.protocol.simulation import Job


def die(own):
    pass


def freeze(own):
    own.transport.on_frame = lambda *_: None
    hang(own)


def hang(own):
    own.transport.links.wait(lambda: False, 10_000)


def crash(own):
    own.presence.stop(OSError("The disk is full.\n\x1b[2J"))


SAYS = {die: "lost the connection", freeze: "heard nothing", hang: "heard nothing", crash: "OSError: The disk is full."}


@pytest.mark.parametrize("fate", SAYS, ids=lambda fate: fate.__name__)
@pytest.mark.parametrize(("topology", "victim"), [("peer", 0), ("peer", 4), ("peer", 9), ("server", 0), ("server", 4)])
def test_every_survivor_names_the_lost_rank(fate, topology, victim):
    """Rank 9 of ten is a spare."""

    def member(own):
        for own.step in range(9):
            if (own.rank, own.step) == (victim, 3):
                return fate(own)
            own.values.barrier()
        return None

    for seed in range(3):
        errors = Job(10, seed, topology=topology).run(member)
        for error in errors[:victim] + errors[victim + 1 :]:
            assert type(error) is DracoError
            assert f"waited for rank {victim} (node-{victim}) " in str(error)
            assert SAYS[fate] in str(error)
            assert str(error).isprintable()


def test_a_rank_that_is_only_late_is_waited_for():
    def member(own):
        own.transport.links.wait(lambda: False, 1700 * (own.rank == 0))
        return own.values.gather("value", own.shard), own.found

    assert Job(6).run(member) == [([0, 1], [])] * 6


def test_a_dropped_ballot_is_a_missing_vote_and_names_nobody():
    job, dropped = Job(3), []
    job.network.tampering[1] = lambda peer, data: [(data, 0)] if len(dropped) == 2 else dropped.append(data) or []
    results = job.run(
        lambda own: (own.values.gather("value", 7), own.transport.links.wait(lambda: False, 99), own.found)
    )
    assert results == [([7], False, [])] * 3


def test_after_a_stop_every_collective_raises_with_the_first_error():
    def member(own):
        with pytest.raises(DracoError, match="No quorum"):
            own.values.gather("clock", own.rank)
        own.values.barrier()

    assert all("no longer connected, after this error: No quorum" in str(error) for error in Job(3).run(member))
