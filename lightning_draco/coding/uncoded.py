"""No redundancy: the allocation of DDP and of the baselines."""

from torch import Tensor
from typing_extensions import override

from lightning_draco.coding.base import Code, Decoded
from lightning_draco.coding.blocks import sum_rows


class Uncoded(Code):
    """Each worker sends the gradient of its one shard. Nothing is checked, and nobody is ever named.

    Args:
        num_workers: The number of workers, and so of shards.
    """

    def __init__(self, num_workers: int) -> None:
        super().__init__(num_workers, max_adversaries=0)

    @property
    @override
    def num_shards(self) -> int:
        return self.num_workers

    @override
    def shards(self, worker: int) -> tuple[int, ...]:
        return (self._check_worker(worker),)

    @override
    def encode(self, worker: int, gradients: Tensor) -> Tensor:
        return self._check_gradients(worker, gradients)[0]

    def winners(self, messages: Tensor) -> tuple[list[Tensor], tuple[int, ...]]:
        """Give each shard's gradient, as a view of `messages`, and no suspects."""
        return list(self._check_messages(messages)), ()

    @override
    def decode(self, messages: Tensor) -> Decoded:
        rows, suspects = self.winners(messages)
        return Decoded(sum_rows(rows), suspects)

    @override
    def __repr__(self) -> str:
        return f"Uncoded(num_workers={self.num_workers})"
