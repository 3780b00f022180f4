import time
from datetime import timedelta

import torch
import torch.distributed as dist

from lightning_draco.compat.torch_internals import new_group
from lightning_draco.connection.meeting import connect
from lightning_draco.protocol.handshake import Card
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.roster import Roster
from lightning_draco.reducers import lane
from lightning_draco.reducers.tree import TreeSum
from tests.ranks import run
from tests.reducers.test_tree import pairwise_sum

CARD = Card(0, "host", {})
KEY = Key(1, 0, 0, 1, "test")
# The two lanes list their ranks in different orders.
LANES = ((0, 1, 2), (5, 3, 4))


# The first lane has one host, and the second two unlike ones.
HOSTS = ("aaa", "bcc")


def join_lane(rank):
    dist.init_process_group("gloo", rank=rank, world_size=6)
    timeout = timedelta(seconds=60)
    connection, _ = connect(CARD, timeout)
    presence = Presence(connection.transport, Roster(rank, ["host"] * 6), [], timeout)
    ranks, groups = LANES[rank // 3], connection.lane_groups(LANES, timeout)[rank // 3]
    shard, transport = ranks.index(rank), connection.transport
    # As in a job on GPUs, the sums have a group of their own.
    apart = groups._replace(for_sums=connection.lane_groups(LANES, 2 * timeout)[rank // 3].for_sums)
    tree = TreeSum(HOSTS[rank // 3], shard)
    return [lane.TorchLane(ranks, each, tree, transport, presence) for each in (groups, apart)], shard


def test_the_sum_follows_the_shards_and_not_the_ranks_or_the_hosts(monkeypatch):
    """By gloo's messages, and by the all-to-all that NCCL jobs use. Whole, and in slices that are gathered."""
    monkeypatch.setattr(lane, "_BLOCK_VALUES", 400)
    parts = torch.randn(3, 1001, generator=torch.Generator().manual_seed(0))

    def scenario(rank):
        lanes, shard = join_lane(rank)
        buffers = [parts[shard].clone() for _ in lanes]
        for own, buffer in zip(lanes, buffers, strict=True):
            own.sum(buffer)
        for own in lanes:
            buffers.append(rows := torch.empty(3, 333))
            own.sum_slices(rows[shard], parts[shard, :999].clone().view(3, 333))
            own.gather_slices(rows, rows[shard])
        return buffers

    expected = pairwise_sum(list(parts))
    assert not expected.equal(parts[1] + parts[2] + parts[0])
    assert all(total.flatten().equal(expected[: total.numel()]) for totals in run(scenario, 6) for total in totals)


def test_bytes_go_by_shard_whatever_their_lengths(monkeypatch):
    monkeypatch.setattr(lane, "_BLOCK_BYTES", 2)
    values = [b"first", b"", b"the third"]

    def scenario(rank):
        (own, _), shard = join_lane(rank)
        gathered = own.gather(KEY, memoryview(values[shard]), [len(value) for value in values])
        data = bytearray(b"%d of 3" % shard)[:5]
        own.broadcast(KEY, memoryview(data), 2)
        return [bytes(part) for part in gathered], bytes(data)

    assert run(scenario, 6) == [(values, b"2 of ")] * 6


def test_a_rank_that_ends_at_once_leaves_a_slower_lane_its_groups(monkeypatch):
    """Rank 0 holds the store through which every lane's ranks find each other."""

    def slow_group(ranks, *args):
        if 5 in ranks and dist.get_rank() == 5:
            time.sleep(1)
        return new_group(ranks, *args)

    def scenario(rank):
        dist.init_process_group("gloo", rank=rank, world_size=6)
        timeout = timedelta(seconds=10)
        return dist.get_world_size(connect(CARD, timeout)[0].lane_groups(LANES, timeout)[rank // 3].for_bytes)

    monkeypatch.setattr("lightning_draco.connection.connection.new_group", slow_group)
    assert run(scenario, 6, timeout=30) == [3] * 6
