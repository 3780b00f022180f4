"""A lost lane comes back, and all ranks end with the unbroken run's bits."""

import os
import random
from itertools import product

import pytest

from lightning_draco import Adversary
from tests.losses.project import BATCHES, REASONS, Mishap, assert_unharmed, forgive, launch_project, unbroken

PLACES = ("save", "step", "sum", "validation")  # the first two epochs are sure to be among the best two


def losses_in(result):
    return [(rank, reason) for kind, rank, reason in result.story() if kind == "lost"]


def suspects_in(result):
    return {(kind, rank) for kind, rank, _ in result.story() if kind not in ("lost", "joined", "lane")}


@pytest.mark.slow
def test_after_a_return_a_liar_in_another_lane_is_outvoted_and_named():
    """Rank 0 is a new process by then, and rank 2 has raised. No quorum against rank 1 is without them."""
    mishaps = [Mishap("kill", 0, "step", 0), Mishap("raise", 2, "loader", 1, batch=1)]
    liars = [Adversary(ranks=[1], start_step=17, stop_step=19), Adversary(ranks=[1], target="metrics", start_step=21)]
    outcomes = launch_project(mishaps, 3, callbacks=liars)
    assert_unharmed(outcomes, unbroken(3))
    result = outcomes[0].value
    assert result.story()[:4] == [("lost", 0, "died"), ("joined", 0, None), ("lost", 2, "raised"), ("joined", 2, None)]
    assert suspects_in(result) == {("gradient", 1), ("metrics", 1)}
    assert [outcome.value.is_lead for outcome in outcomes] == [True, False, False]
    assert result.logged("val_loss") == unbroken(3).logged("val_loss")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "world_size", "nodes", "other"),
    [
        ("kill", 6, 3, 5),
        ("stop", 3, 1, 1),
        ("raise", 3, 1, 1),
        pytest.param("kill", 3, 1, 1, marks=pytest.mark.extra),
        pytest.param("stop", 6, 3, 5, marks=pytest.mark.extra),
        pytest.param("raise", 6, 3, 5, marks=pytest.mark.extra),
    ],
)
def test_rank_0_and_another_are_lost_in_each_place(how, world_size, nodes, other):
    mishaps = [Mishap(how, rank, place, epoch) for epoch, (place, rank) in enumerate(product(PLACES, (0, other)))]
    # With several buckets, a sum fails beside the backward pass.
    outcomes = launch_project(mishaps, world_size, nodes, before=forgive, epochs=9, bucket_cap_mb=2e-4)
    assert_unharmed(outcomes, unbroken(world_size, nodes, epochs=9))
    result = outcomes[0].value
    assert losses_in(result) == [(each.rank, REASONS[how]) for each in mishaps]
    assert not suspects_in(result)
    assert all(outcome.value.counts == ({0: 4, other: 4} if how == "raise" else {}) for outcome in outcomes)


@pytest.mark.slow
def test_two_lanes_are_lost_at_once_and_one_comes_back():
    mishaps = [Mishap("kill", 0, "step", 0, returns=False), Mishap("kill", 1, "step", 0)]
    liar = Adversary(ranks=[3], start_step=BATCHES, stop_step=BATCHES + 2)
    outcomes = launch_project(mishaps, 5, max_adversaries=2, callbacks=[liar])
    assert_unharmed(outcomes, unbroken(3), present=[1, 2, 3, 4])
    result = outcomes[1].value
    assert result.is_lead
    assert sorted(losses_in(result)) == [(0, "died"), (1, "died")]
    assert suspects_in(result) == {("gradient", 3)}


@pytest.mark.slow
def test_a_spare_is_lost_and_comes_back():
    outcomes = launch_project([Mishap("kill", 3, "step", 0), Mishap("raise", 3, "hook", 1)], 4)
    assert_unharmed(outcomes, unbroken(3))
    assert [kind for kind, *_ in outcomes[0].value.story()] == ["lost", "joined"] * 2


@pytest.mark.slow
@pytest.mark.parametrize(("world_size", "nodes"), [(3, 1), pytest.param(6, 3, marks=pytest.mark.extra)])
def test_a_long_run_of_losses_and_returns_with_liars_between_them(world_size, nodes):
    """Each epoch has a liar in its first half, and a loss early in the second, when the audit has healed the liar."""
    count, dice = int(os.environ.get("DRACO_TEST_LOSSES", 20)), random.Random(0)
    mishaps, liars, culprits = [], [], set()
    for epoch in range(count):
        how = dice.choices(list(REASONS), weights=(2, 1, 4))[0]
        mishaps.append(Mishap(how, dice.randrange(world_size), dice.choice(("step", "sum", "hook")), epoch, batch=4))
        liar, target = dice.randrange(world_size), dice.choice(("gradient", "protocol", "metrics", "state"))
        start = epoch * BATCHES + 1
        liars.append(Adversary(ranks=[liar], target=target, start_step=start, stop_step=start + 2))
        culprits |= {(step, liar) for step in range(start, start + 4)}
    options = {"epochs": count, "audit_every_n_steps": 4}
    outcomes = launch_project(mishaps, world_size, nodes, 30 * count, forgive, callbacks=liars, **options)
    assert_unharmed(outcomes, unbroken(world_size, nodes, **options))
    result = outcomes[0].value
    assert losses_in(result) == [(each.rank, REASONS[each.how]) for each in mishaps]
    assert sum(kind == "joined" for kind, *_ in result.story()) == count * world_size // 3
    named = {(each["step"], each["rank"]) for each in result.events if each["kind"] not in ("lost", "joined", "lane")}
    assert named <= culprits
    assert len({step // BATCHES for step, _ in named}) >= count * 3 // 4
