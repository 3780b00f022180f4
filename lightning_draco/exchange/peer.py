"""The peer topology: vote on the gradient, sum in each lane, vote on the sum. No machine is trusted."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_draco.exchange.flat import FlatGradients
from lightning_draco.exchange.lane import Lane
from lightning_draco.exchange.vote import Voter


class PeerTopology:
    """Averages gradients over shards, for the repetition code."""

    def __init__(self, voter: Voter, device: torch.device, backend: str) -> None:
        self._voter = voter
        self._layout = voter.forum.layout
        self._probes = voter.forum.probes
        self._flat = FlatGradients(device)
        self._lane = Lane(voter.forum.channel, self._layout, backend) if self._layout.num_shards > 1 else None

    def average(self, parameters: Sequence[Tensor], step: int) -> None:
        """Replace each parameter's gradient with the mean over shards."""
        flat = self._flat
        with self._probes.phase("encode"):
            flat.select(parameters)
            flat.pack()
        flat.values.copy_(self._probes.outgoing("gradient", flat.values))
        was_repaired = self._vote_on_gradient()
        if self._lane is None and not (was_repaired or flat.has_sparse or self._probes.meddlers):
            return  # with one shard, the parameters already hold the result
        if self._lane is not None:
            if self._lane.ranks:
                with self._probes.phase("communicate"):
                    # Scaling first, as DDP does, keeps a half-precision sum from overflowing.
                    flat.values.mul_(1 / self._layout.num_shards)
                    flat.values.copy_(self._probes.outgoing("sum", flat.values))
                    self._lane.sum(flat.buffer, step)
            self._vote_on_sum(has_sum=bool(self._lane.ranks))
        with self._probes.phase("decode"):
            flat.unpack()

    def release(self) -> None:
        """Free the buffer."""
        self._flat.release()

    def _vote_on_gradient(self) -> bool:
        label = f"gradient ({self._flat.signature})"
        if len(self._layout.lanes) == 1:
            self._voter.forum.meet(label)
            return False
        host = self._to_host()
        was_repaired = self._voter.agree_in_place(label, host, blame="gradient", everyone=True)
        if was_repaired:
            self._flat.buffer.copy_(host)
        return was_repaired

    def _vote_on_sum(self, has_sum: bool) -> None:
        if len(self._layout.lanes) == 1:
            return
        host = self._to_host()
        if self._voter.agree_in_place("sum", host, blame="lane", everyone=False, has_value=has_sum):
            self._flat.buffer.copy_(host)

    def _to_host(self) -> Tensor:
        with self._probes.phase("encode"):
            return self._flat.to_host()
