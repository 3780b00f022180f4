"""Which parts of a checkpoint the replicas have in common, and so can vote on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from lightning_draco.protocol import codec
from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.comparison import abstain, compare
from lightning_draco.protocol.keys import Keys
from lightning_draco.protocol.layout import Group
from lightning_draco.protocol.presence import Presence
from lightning_draco.state import entries
from lightning_draco.state.ownership import Ownership

T = TypeVar("T")


@dataclass(frozen=True)
class Sharing:
    """No answer depends on what rank 0 shows here, or it could take anything out of the vote.

    Attributes:
        has_server: Whether rank 0's word stands in for a quorum.
    """

    agreement: Agreement
    presence: Presence
    keys: Keys
    circle: Group
    ownership: Ownership
    has_server: bool

    def common(self, values: Mapping[T, Any], *, are_weights: bool = False) -> set[T]:
        """The keys of those of ``values`` that a vote would settle. All ranks call this together.

        If they ``are_weights``, the others go on rank 0's word, and so must have been seen to differ by nature.
        """
        key = self.keys.next_note("common")
        if self.has_server or self.circle.quorum == 1 or not values:
            abstain(self.agreement, key)
            return set(values)
        payloads = {repr(name): codec.encode(value, []) for name, value in values.items()}
        with self.presence.guard(), compare(self.agreement, key, self.circle.members, payloads) as comparison:
            for name in payloads.keys() - self.ownership.unlike_in_checkpoints if are_weights else ():
                if comparison.is_disputed(name, self.circle):
                    self.presence.refuse_dispute(f"the checkpoint's entry {name}")
                    self.ownership.unlike_in_checkpoints.add(name)
            return {name for name in values if comparison.agreed(repr(name), self.circle) is not None}

    def is_rank_zeros(self, tensor: Tensor) -> bool:
        """Whether the audit has left this tensor to rank 0, as no other rank changes it."""
        left = {claim for claims in self.ownership.left_to_rank_zero.values() for claim in claims}
        return bool(left) and entries.encode(tensor).claim in left
