"""Which faults are the script's, and which a host's."""

import pickle
import random

import pytest

from lightning_draco.report.patterns import Patterns
from tests.report.lines import event, lane_event, old_event

ALL = ["node-0", "node-1", "node-2"]


def after(events):
    patterns = Patterns()
    for line in events:
        patterns.add(line)
    hosts, advice = patterns.hosts_to_drain(), patterns.advice()
    patterns.end_run()
    assert (patterns.hosts_to_drain(), patterns.advice()) == (hosts, advice)
    return hosts, advice


def in_turn(steps, cause="arithmetic", **fields):
    return [event(step, step % 3, cause, **fields) for step in steps]


@pytest.mark.parametrize(("rank", "words"), [(0, "only rank 0 runs"), (4, "only some ranks run")])
def test_another_random_state_is_the_scripts_doing(rank, words):
    patterns = Patterns()
    advice = patterns.add(event(7, rank, "random state", group=[rank]))
    assert words in advice
    assert "fork_rng" in advice
    assert (patterns.hosts_to_drain(), patterns.advice()) == ([], [advice])


@pytest.mark.parametrize(("cause", "words"), [("batch", "__getitem__"), ("arithmetic", "clock"), ("weights", "hook")])
def test_the_last_members_turn_excuses_the_earlier_ones(cause, words):
    patterns = Patterns()
    assert [patterns.add(event(0, 0, cause)), patterns.add(event(40, 1, cause))] == [None, None]
    assert patterns.hosts_to_drain() == ["node-0", "node-1"]
    advice = patterns.add(event(100, 2, cause))
    assert words in advice
    assert (patterns.hosts_to_drain(), patterns.advice()) == ([], [advice])


@pytest.mark.parametrize(
    "events",
    [
        pytest.param([event(0, 0), event(1000, 1), event(2000, 2)], id="far apart"),
        pytest.param([event(0, 0), event(90, 1), event(180, 2)], id="never in one window"),
        pytest.param([event(0, 0), event(1, 1), event(2, 2, "batch")], id="other causes"),
        pytest.param([event(0, 0), event(1, 1), event(2, 2, job="8813")], id="other jobs"),
        pytest.param([event(50, 0), event(60, 1), event(10, 2)], id="a resumed run"),
        pytest.param(in_turn(range(9), None), id="no evidence"),
        pytest.param([event(rank, rank, group=[rank]) for rank in range(3)], id="groups of one"),
        pytest.param([event(rank, rank, group=[0, 1, 2, 3, 4]) for rank in range(3)], id="not every member"),
        pytest.param([old_event(step, step % 3) for step in range(9)], id="version 1"),
        pytest.param(in_turn(range(9), kind="protocol"), id="malformed messages"),
    ],
)
def test_what_is_no_pattern_counts_against_each_host(events):
    assert after(events) == (ALL, [])


def test_word_that_arrives_a_step_late_is_the_same_run():
    assert after([event(10, 0), event(12, 1), event(11, 2)])[0] == []


@pytest.mark.parametrize("glitches", [{0: 1, 1: 2}, {8: 1, 15: 2}, {18: 1, 19: 2}])
@pytest.mark.parametrize("steps", [20, 400])
def test_two_glitches_do_not_excuse_a_host_that_is_always_wrong(glitches, steps):
    assert after(event(step, glitches.get(step, 0)) for step in range(steps)) == (ALL, [])


def test_two_bad_hosts_in_a_group_of_five_do_not_excuse_each_other():
    ranks = [(step, rank) for step in range(50) for rank in (0, 1)] + [(50, 2), (51, 3), (52, 4)]
    hosts, advice = after(event(step, rank, group=[0, 1, 2, 3, 4]) for step, rank in ranks)
    assert (len(hosts), advice) == (5, [])


@pytest.mark.parametrize(
    "other",
    [
        pytest.param([event(300, 1, "weights")], id="another cause"),
        pytest.param([event(900, 1)], id="much later"),
        pytest.param([event(step, 1) for step in range(300, 400)], id="at every step"),
        pytest.param([event(310, 1, None, "state")], id="no follow-up"),
        pytest.param([event(298, 1, None, "protocol")], id="a malformed message"),
        pytest.param([old_event(300, 1)], id="version 1"),
    ],
)
def test_a_pattern_does_not_hide_a_hosts_other_faults(other):
    hosts, advice = after(in_turn(range(300)) + other)
    assert (hosts, len(advice)) == (["node-1"], 1)


@pytest.mark.parametrize(("size", "liars"), [(3, 1), (11, 5)])
def test_drawn_liars_with_rare_evidence_and_follow_ups_name_nobody(size, liars):
    draw, group, seen, events = random.Random(0), list(range(size)), [0] * size, []
    for step in range(1000):
        for rank in draw.sample(group, liars):
            seen[rank] += 1
            cause = "arithmetic" if seen[rank] <= 3 or seen[rank] % 25 == 0 else None
            events += [event(step, rank, cause, group=group), event(step + 1, rank, None, "state", group=group)]
    assert after(events)[0] == []


def test_only_an_established_pattern_outlasts_a_members_pause():
    assert after([*in_turn(range(30)), event(150, 1), event(200, 2)])[0] == []
    assert after([*in_turn(range(27, 30)), event(150, 1), event(200, 2)])[0] == ["node-1", "node-2"]


def test_a_gradient_inherits_the_ranks_latest_cause():
    patterns = Patterns()
    causes = ["random state", None, "arithmetic", None]
    excused = [patterns.add(event(500 * index, 0, cause)) is not None for index, cause in enumerate(causes)]
    assert excused == [True, True, False, False]


@pytest.mark.parametrize("fields", [{"job": "8813"}, {"host": "node-9"}, {"step": 3}])
def test_no_cause_is_inherited_from_another_run(fields):
    later = event(60, 0, None) | fields
    assert after([event(50, 0, "random state"), later])[0] == [later["host"]]


def test_a_faults_other_events_are_excused_with_it_in_any_order():
    events = [event(5, 0, None, "metrics"), event(5, 0, "random state"), event(6, 0, "weights", "state")]
    assert after(events)[0] == []
    assert after([*events, event(7, 0, None, "state")])[0] == ["node-0"]


def test_a_lane_counts_only_against_its_one_host():
    assert after([lane_event(0, ["a", "b"]), lane_event(1, ["c"])]) == (["c"], [])


@pytest.mark.parametrize("step_of", [lambda index: index, lambda index: index % 2], ids=["rising", "repeating"])
def test_memory_does_not_grow_with_the_steps(step_of):
    patterns, sizes = Patterns(), []
    for index in range(6000):
        patterns.add(event(step_of(index), 1))
        if index in (2999, 5999):
            sizes.append(len(pickle.dumps(patterns)))
    assert sizes[1] <= sizes[0] + 16
    assert patterns.hosts_to_drain() == ["node-1"]


def test_one_flipped_weight_on_each_member_is_no_pattern():
    patterns = Patterns()
    for rank in range(3):
        patterns.add(event(4 * rank, rank, "weights") | {"differing": 1, "size": 64})
    assert (len(patterns.hosts_to_drain()), patterns.advice()) == (3, [])
