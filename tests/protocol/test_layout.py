import itertools
import random
import warnings
from contextlib import nullcontext

import pytest

from lightning_draco import DracoStrategy
from lightning_draco.protocol.layout import lay_out_hosts, lay_out_ranks
from lightning_draco.protocol.placement import choose_layout, warn_of_spares


def check_table(layout, world_size, num_lanes):
    assert sorted(rank for group in layout.groups for rank in group.members) == list(range(world_size))
    assert len(layout.lanes) == num_lanes
    for group, lane in itertools.product(layout.groups, layout.lanes):
        assert len(set(group.voters) & set(lane)) == 1
    assert layout.groups[0].voters[0] == 0


def test_ranks_fill_the_table_and_the_rest_are_spare():
    for num_lanes, world_size in itertools.product((1, 3, 5, 11), range(11, 50)):
        layout = lay_out_ranks(world_size, num_lanes, num_lanes // 2 + 1)
        check_table(layout, world_size, num_lanes)
        assert layout.num_shards == world_size // num_lanes


def test_no_host_serves_two_lanes_however_uneven_or_scattered():
    dice = random.Random(0)
    for _ in range(2000):
        num_lanes = dice.choice((3, 5, 7))
        hosts = [host for host in range(dice.randint(num_lanes, 14)) for _ in range(dice.randint(1, 8))]
        dice.shuffle(hosts)
        layout = lay_out_hosts(hosts, num_lanes, num_lanes // 2 + 1)
        check_table(layout, len(hosts), num_lanes)
        for first, second in itertools.combinations(layout.lanes, 2):
            assert not {hosts[rank] for rank in first} & {hosts[rank] for rank in second}


def test_hosts_are_dealt_within_one_shard_of_the_best_deal():
    dice = random.Random(1)
    for _ in range(100):
        sizes = [dice.randint(1, 8) for _ in range(dice.randint(3, 7))]
        best = max(
            min(sum(size for size, lane in zip(sizes, deal, strict=True) if lane == each) for each in range(3))
            for deal in itertools.product(range(3), repeat=len(sizes))
        )
        hosts = [host for host, size in enumerate(sizes) for _ in range(size)]
        assert best - 1 <= lay_out_hosts(hosts, 3, 2).num_shards <= best


def choose(nodes, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        names = [f"node-{node}" for node in nodes]
        _, domain = choose_layout(DracoStrategy(**options)._settings, nodes, names, warn=True)
    return domain, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("nodes", "options", "domain", "warning"),
    [
        ([0, 0, 1, 1, 2, 2], {}, "host", None),
        ([0, 0, 1, 1, 2, 2], {"topology": "server"}, "host", None),
        ([0, 0, 1, 1, 2, 2], {"fault_domain": "rank"}, "rank", None),
        ([0, 1, 2], {"code": "cyclic"}, "host", None),
        ([0, 0, 0], {}, "rank", None),
        ([0, 0, 1, 1], {}, "rank", "the job has 2 (node-0, node-1)"),
        ([0, 0, 1, 1, 2, 2], {"code": "cyclic"}, "rank", "several wrong messages"),
        ([0, 0, 1, 1, 2, 2], {"aggregator": "median"}, "rank", "several wrong messages"),
    ],
)
def test_auto_counts_hosts_where_it_can_and_warns_where_it_cannot(nodes, options, domain, warning):
    chosen, caught = choose(nodes, **options)
    assert chosen == domain
    assert [warning in text for text in caught] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("nodes", "options", "reason"),
    [([0, 0, 1, 1], {}, "needs 3 hosts.*node-0, node-1"), ([0, 0, 1, 2], {"code": "cyclic"}, "one rank a host")],
)
def test_host_is_refused_with_the_reason(nodes, options, reason):
    with pytest.raises(ValueError, match=reason):
        choose(nodes, fault_domain="host", **options)


@pytest.mark.parametrize(
    ("layout", "domain", "warning"),
    [
        (lay_out_ranks(6, 3, 2), "rank", None),
        (lay_out_ranks(4, 3, 2), "rank", None),
        (lay_out_ranks(8, 3, 2), "rank", "2 of the job's 8 ranks are spares.* 6 ranks would .* multiple of 3 ranks"),
        (lay_out_hosts([0, 0, 1, 1, 2, 2, 2], 3, 2), "host", "1 of the job's 7 ranks is a spare.* 3 equal hosts"),
    ],
)
def test_spares_are_warned_of_where_they_fetch_the_gradient(layout, domain, warning):
    with pytest.warns(UserWarning, match=warning) if warning else nullcontext(), warnings.catch_warnings():
        warnings.simplefilter("always" if warning else "error")
        warn_of_spares(layout, domain)
