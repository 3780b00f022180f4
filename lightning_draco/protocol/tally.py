"""The one rule: a value counts when enough fault domains vouch for it."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T", bound=Hashable)


@dataclass(frozen=True)
class Agreed(Generic[T]):
    """A value with a quorum."""

    value: T


@dataclass(frozen=True)
class Disputed:
    """No value has a quorum. Whoever knows what the vote was about gives the ``reason``, for the user."""

    reason: str = ""


def tally(votes: Iterable[T | None], quorum: int) -> Agreed[T] | Disputed:
    """Find the one value with at least ``quorum`` votes.

    Args:
        votes: One for each fault domain. ``None`` is a missing vote, and never wins.
        quorum: A fixed number, ``s + 1``. A majority of those present would let liars win once others are silent.
    """
    counts = Counter(vote for vote in votes if vote is not None)
    winners = [value for value, count in counts.items() if count >= quorum]
    return Agreed(winners[0]) if len(winners) == 1 else Disputed()


def has_quorum(ayes: Iterable[bool], quorum: int) -> bool:
    """Whether ``quorum`` of the voters say yes."""
    return isinstance(tally((aye or None for aye in ayes), quorum), Agreed)
