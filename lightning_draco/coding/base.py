"""What every code offers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from lightning_draco.coding.checks import check_integer, check_rows


class Decoded(NamedTuple):
    """The result of a decode.

    Attributes:
        total: The sum of the shards' gradients, in its first `d` values. It shares no memory with the messages.
        suspects: The workers whose messages were shown to be wrong, in ascending order.
    """

    total: Tensor
    suspects: tuple[int, ...]


class Code(ABC):
    """Who computes which shards, what each sends, and how their sum is recovered: the paper's `(A, E, D)`.

    Args:
        num_workers: The number of workers, `P`.
        max_adversaries: How many of them may send wrong messages, `s`. It takes `P >= 2s + 1`.
    """

    def __init__(self, num_workers: int, max_adversaries: int) -> None:
        self.num_workers = check_integer("num_workers", num_workers, 1)
        self.max_adversaries = check_integer("max_adversaries", max_adversaries, 0)
        if self.num_workers < self.redundancy:
            raise ValueError(
                f"`max_adversaries={max_adversaries}` needs at least {self.redundancy} workers, got {num_workers}."
                f" Add workers, or lower `max_adversaries` to {(num_workers - 1) // 2}."
            )

    @property
    def redundancy(self) -> int:
        """How many workers must compute each shard, `2s + 1`."""
        return 2 * self.max_adversaries + 1

    @property
    @abstractmethod
    def num_shards(self) -> int:
        """The number of distinct gradients in the sum."""

    @abstractmethod
    def shards(self, worker: int) -> tuple[int, ...]:
        """List the shards that `worker` computes, its own first."""

    def message_length(self, d: int) -> int:
        """Give the number of values in the message for a gradient of `d` values."""
        return check_integer("d", d, 0)

    @abstractmethod
    def encode(self, worker: int, gradients: Tensor) -> Tensor:
        """Make a worker's message.

        Args:
            worker: The worker's index.
            gradients: `[len(shards(worker)), d]`, in the order of `shards(worker)`.

        Returns:
            A real vector of `message_length(d)` values. It may be a view of `gradients`.
        """

    @abstractmethod
    def decode(self, messages: Tensor) -> Decoded:
        """Recover the sum over the shards.

        Args:
            messages: `[num_workers, message_length(d)]`. It may be a strided view, and is left as it is.

        Raises:
            DracoError: If no `max_adversaries` liars can explain the messages.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}(num_workers={self.num_workers}, max_adversaries={self.max_adversaries})"

    def _check_worker(self, worker: int) -> int:
        return check_integer("worker", worker, 0, self.num_workers - 1)

    def _check_gradients(self, worker: int, gradients: Tensor) -> Tensor:
        return check_rows("gradients", gradients, len(self.shards(worker)), f"shard of worker {worker}")

    def _check_messages(self, messages: Tensor) -> Tensor:
        return check_rows("messages", messages, self.num_workers, "worker")
