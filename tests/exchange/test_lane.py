import torch

from lightning_draco.exchange import lane
from lightning_draco.exchange.layout import Group, Layout
from tests.exchange.wire import connect
from tests.ranks import run


def test_the_ordered_sum_follows_the_shards_and_not_the_ranks(monkeypatch):
    """This is the sum that NCCL jobs use, here over gloo. The two lanes list their ranks in different orders."""
    monkeypatch.setattr(lane, "_BLOCK_VALUES", 400)
    layout = Layout((Group((0, 5)), Group((1, 3)), Group((2, 4))), tuple(range(6)))
    parts = torch.randn(3, 1001, generator=torch.Generator().manual_seed(0))

    def scenario(rank):
        own = lane.Lane(connect(rank, layout, 0).channel, layout, "gloo")
        buffer = parts[layout.shard_of(rank)].clone()
        own.sum(buffer, step=0)
        return buffer

    expected = parts[0] + parts[1] + parts[2]
    assert not expected.equal(parts[1] + parts[2] + parts[0])
    assert all(total.equal(expected) for total in run(scenario, 6))
