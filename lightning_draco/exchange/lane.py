"""The sum inside a lane, to the same bits in every lane."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_draco.exchange.channel import Channel, process_group
from lightning_draco.exchange.layout import Layout

# Bounds the scratch memory of the ordered sum.
_BLOCK_VALUES = 1 << 24


class Lane:
    """One complete data-parallel replica. All ranks build one, spares too, since all must create every process group.

    Attributes:
        ranks: The lane's ranks in shard order; none for a spare.
        adds_in_order: gloo's all-reduce adds in an order that follows from the ranks' order alone. Other back ends
            choose theirs by the hardware, and a lane whose ranks are not in shard order would differ too.
    """

    def __init__(self, channel: Channel, layout: Layout, backend: str) -> None:
        groups = [process_group(sorted(lane), backend, channel.timeout, "lane") for lane in layout.lanes]
        index = layout.lane_of(channel.rank)
        self.ranks: Sequence[int] = () if index is None else layout.lanes[index]
        self.adds_in_order = backend != "gloo" or any(list(lane) != sorted(lane) for lane in layout.lanes)
        self._group = None if index is None else groups[index]
        self._channel = channel

    def sum(self, buffer: Tensor, step: int) -> None:
        """Replace ``buffer`` with its sum over the lane."""
        try:
            if self.adds_in_order:
                for block in buffer.split(_BLOCK_VALUES):
                    self._sum_in_order(block)
            else:
                dist.all_reduce(buffer, group=self._group)
        except RuntimeError as error:
            peers = set(self.ranks) - {self._channel.rank}
            raise self._channel.lost(peers, f"in its lane's sum at step {step}", error) from error

    def _sum_in_order(self, block: Tensor) -> None:
        """Each rank adds one slice from all shards, and all gather the slices: the traffic of an all-reduce."""
        members = sorted(self.ranks)
        padded = block.new_zeros(len(members), -(-len(block) // len(members)))
        padded.view(-1)[: len(block)] = block
        slices = torch.empty_like(padded)
        dist.all_to_all_single(slices, padded, group=self._group)
        total = slices[members.index(self.ranks[0])]
        for rank in self.ranks[1:]:
            total += slices[members.index(rank)]
        dist.all_gather(list(padded), total, group=self._group)
        block.copy_(padded.view(-1)[: len(block)])
