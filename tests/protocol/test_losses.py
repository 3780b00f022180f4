"""In memory: ranks are lost at any moment, and the others go on with the right values, or stop."""

import random
from datetime import timedelta
from functools import partial

import pytest

from lightning_draco import DracoError
from lightning_draco.errors import Absent
from tests.protocol import liars
from tests.protocol.simulation import TIMEOUT, Job
from tests.protocol.test_votes import buffers, gradient, metric, value_of

HEARTBEAT, VOTES = timedelta(seconds=30), 12
# The number of ranks, and `s`. Seven and eleven ranks have a spare.
LAYOUTS = [(3, 1), (6, 1), (7, 1), (5, 2), (11, 2)]


class Death(BaseException):
    pass


def die(job, own):
    raise Death


def die_in_the_vote(job, own):
    """Its last ballot reaches one replica and not the others."""
    send = own.transport.links.send

    def send_once(peer, frame):
        send(peer, frame)
        raise Death

    own.transport.links.send = send_once


def lose_the_network(job, own):
    job.network.cut_off([own.rank], 10 * TIMEOUT.total_seconds())


def pause(own, seconds):
    own.transport.links.wait(lambda: False, seconds)


def hang(job, own):
    pause(own, 10 * TIMEOUT.total_seconds())


def raise_(job, own):
    assert not own.presence.is_everyones(OSError())
    own.presence.leave("It raised.")


def play(layout, seed, fate, losses, lying=0):
    """Return each rank's end, for the ranks of sound lanes and for the lost ones' honest lane-mates."""
    world_size, s = layout
    job, dice = Job(world_size, seed, max_adversaries=s), random.Random(seed)
    lanes = dice.sample(job.layout.lanes, losses + lying)
    victims = {dice.choice(lane): dice.randrange(1, VOTES - 2) for lane in lanes[:losses]}
    faulty = [dice.choice(lane) for lane in lanes[losses:]]
    for rank in faulty:
        job.network.tampering[rank] = liars.forger(dice, world_size)
        job.lane_tampering[rank] = liars.lane_forger(dice, world_size)
    script = dice.choices([gradient, metric, buffers], k=VOTES)
    wrong = []

    def member(own):
        own.presence.go_on_after_losses(HEARTBEAT)
        try:
            for own.step, kind in enumerate(script):
                if victims.get(own.rank) == own.step:
                    fate(job, own)
                with own.presence.guard():
                    is_right = kind(own, value_of(own.step, own.shard).clone(), job.layout.num_shards)
                wrong.extend([(own.rank, own.step)] * (not is_right and own.rank not in faulty))
            return job.network.time
        finally:
            if own.rank not in victims:
                own.transport.links.wait(lambda: False, 4 * TIMEOUT.total_seconds())

    ends = job.run(member)
    gone = {rank for lane in lanes[:losses] for rank in lane}
    sound = [rank for rank in range(world_size) if rank not in gone and rank not in faulty]
    assert wrong == [], f"seed {seed}"
    named = {fault.rank for rank in sound for fault in job.ranks[rank].found if fault.kind != "lane"}
    assert named <= set(faulty), f"seed {seed}"
    return [ends[rank] for rank in sound], [ends[rank] for rank in gone - victims.keys()]


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize(
    ("fate", "pause"),
    [(die, 1), (die_in_the_vote, 1), (raise_, 1), (lose_the_network, 45), (hang, 3 * TIMEOUT.total_seconds() + 60)],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_the_other_lanes_go_on_and_nobody_is_named(layout, fate, pause):
    for seed in range(3):
        ends, mates = play(layout, seed, fate, losses=layout[1])
        assert all(isinstance(end, float) and end < pause * layout[1] for end in ends), (seed, ends)
        assert all(isinstance(end, Absent) for end in mates), (seed, mates)


@pytest.mark.parametrize("layout", LAYOUTS[-2:], ids=str)
def test_a_liar_is_outvoted_beside_a_lost_lane(layout):
    for seed in range(5):
        ends, _ = play(layout, seed, die, losses=1, lying=1)
        assert all(isinstance(end, float) for end in ends), (seed, ends)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_with_no_lane_to_spare_a_liar_can_only_stop_the_job(layout):
    """`play` checks the values."""
    ends = [end for seed in range(5) for end in play(layout, seed, die, losses=layout[1], lying=layout[1])[0]]
    assert {type(end) for end in ends} - {float, Absent} == {DracoError}


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_one_loss_too_many_stops_all_lanes_at_once(layout):
    ends, _ = play(layout, 0, die, losses=layout[1] + 1)
    assert all(isinstance(end, DracoError) and f"Of {2 * layout[1] + 1} lanes" in str(end) for end in ends), ends


def test_ranks_that_may_be_alive_are_waited_for_when_no_quorum_is_left():
    job = Job(3)

    def member(own):
        own.presence.go_on_after_losses(HEARTBEAT)
        own.values.barrier()
        if own.rank == 0:
            job.network.cut_off([0], 600)
            job.network.cut_off([1], 600)
        return [own.values.gather("value", 7) for own.step in range(3)], job.network.time > 600

    ends = job.run(member)
    assert ends.count(([[7]] * 3, True)) >= 2, "one may be dropped in the moment in which the links come back"


def is_dropped(job, away, heartbeat=lambda rank: HEARTBEAT):
    """Whether the job goes on without lane 0, once each rank has been ``away``. All ranks must see that alike."""

    def member(own):
        own.presence.go_on_after_losses(heartbeat(own.rank))
        for own.step in range(4):
            away(own) if own.step == 1 else None
            own.values.barrier()
        pause(own, 60)
        return frozenset(own.presence.attendance.absent)

    ends, lane = job.run(member), job.layout.lanes[0]
    absent, *others = {end for rank, end in enumerate(ends) if rank not in lane}
    assert not others, ends
    assert absent in (set(), set(lane)), ends
    assert all(isinstance(ends[rank], Absent) == bool(absent) for rank in lane), ends
    return bool(absent)


@pytest.mark.parametrize("layout", LAYOUTS[:4], ids=str)
@pytest.mark.parametrize("skew", [0, 10])
def test_a_late_rank_that_wakes_as_the_timeout_ends_is_in_for_all_or_out_for_all(layout, skew):
    """Its replicas' deadlines lie up to ``skew`` seconds apart. It wakes at any moment of their probes."""

    def play_late(seed):
        job = Job(layout[0], seed, max_adversaries=layout[1])
        late, _, *rest = job.layout.groups[0].members
        delays = {late: TIMEOUT.total_seconds() + (seed - 2) * 0.0002, **dict.fromkeys(rest, skew * seed / 24)}
        return is_dropped(job, lambda own: pause(own, delays.get(own.rank, 0)))

    assert set(map(play_late, range(24))) == {False, True}


@pytest.mark.parametrize("layout", LAYOUTS[:4], ids=str)
@pytest.mark.parametrize("seconds", [20, 35, 50])
@pytest.mark.parametrize("with_its_lane", [False, True])
def test_a_rank_whose_link_returns_between_two_deadlines_is_in_for_all_or_out_for_all(layout, seconds, with_its_lane):
    for seed in range(2):
        job = Job(layout[0], seed, max_adversaries=layout[1])
        first, cut = job.layout.lanes[1], job.layout.lanes[0] if with_its_lane else [0]
        assert (seconds > 30) == is_dropped(
            job,
            lambda own, job=job, cut=cut: own.rank == 0 and job.network.cut_off(cut, seconds),
            lambda rank, first=first: HEARTBEAT * (1 if rank in first else 1.5),
        )


def test_a_late_rank_heeds_its_dismissal_however_long_it_takes_to_the_next_vote():
    def work_on(own):
        """Rank 1 gives up on rank 0. Then all work on for long, with no long pause."""
        pause(own, TIMEOUT.total_seconds() + (1 if own.rank == 0 else 0))
        if own.rank == 1:
            own.transport.dismiss([0], told=[0])
            own.presence.attendance.set_absent([0])
        for _ in range(4):
            own.transport.probe([], 0)
            pause(own, 0.3 * TIMEOUT.total_seconds())

    assert is_dropped(Job(3), work_on)


def test_it_leaves_at_its_next_wait_even_if_that_is_for_another_peer():
    def member(own):
        own.presence.go_on_after_losses(HEARTBEAT)
        own.transport.post(b"note")
        pause(own, TIMEOUT.total_seconds() + (0 if own.rank == 1 else 1))
        if own.rank == 1:
            own.transport.dismiss([0], told=[0])
        if own.rank == 0:
            own.presence.wait(partial(own.transport.ask, b"note"), [2], "in a validation")
        pause(own, 60)

    assert isinstance(Job(3).run(member)[0], Absent)


@pytest.mark.parametrize("layout", LAYOUTS[:4], ids=str)
def test_one_peers_word_expels_no_rank_that_was_there(layout):
    """Nor does it help the liar that the rank was busy long ago, or that the liar's own heartbeats cease."""
    job = Job(layout[0], max_adversaries=layout[1])
    liar = job.layout.groups[0].members[1]

    def member(own):
        own.presence.go_on_after_losses(HEARTBEAT)
        for own.step in range(4):
            pause(own, (0.4 if own.step else 0.6) * TIMEOUT.total_seconds())
            if (own.rank, own.step) == (liar, 2):
                job.network.cut_off([liar], 20)
                own.transport.dismiss([0], told=[0])
                own.presence.attendance.set_absent(job.layout.lanes[0])
            own.values.barrier()
        return own.presence.attendance.is_out

    assert job.run(member)[0] is False


def test_ranks_that_do_wait_for_each_other_stop():
    def member(own):
        own.presence.go_on_after_losses(HEARTBEAT)
        with own.presence.guard():
            own.presence.wait(partial(own.transport.ask, b"never posted"), [(own.rank + 1) % 3], "in vain")

    for error in Job(3).run(member):
        assert "These ranks all wait for each other" in str(error)
