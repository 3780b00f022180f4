"""Tells a faulty rank from a lane-mate that it has sent wrong weights."""

from collections.abc import Callable, Collection

from lightning_draco.protocol.agreement import Agreement
from lightning_draco.protocol.keys import Keys
from lightning_draco.protocol.messages import Fault
from lightning_draco.protocol.presence import Presence
from lightning_draco.protocol.tally import Agreed, tally


class Alibis:
    """A sharded lane gathers its weights with no vote, which would hold up every layer.

    So one faulty rank can spoil all that its lane-mates compute. That is outvoted like any fault, and this keeps them
    from being named for it: before anything else is compared, replicas compare what they have received.

    Args:
        received: Gives the digest of all that this rank has received since it was last called, if there was anything.
    """

    def __init__(self, agreement: Agreement, presence: Presence, keys: Keys, received: Callable[[], bytes]) -> None:
        self._agreement = agreement
        self._presence = presence
        self._keys = keys
        self._received = received
        self._group = presence.attendance.layout.group_of(agreement.rank)
        self._unhealed: set[int] = set()
        self._until_right: set[int] = set()
        self._last_epochs: dict[int, int] = {}

    def compare(self) -> None:
        """All members of a group call this together. With no gather since the last time, nothing is sent."""
        if not (own := self._received()):
            return
        rank, group = self._agreement.rank, self._group
        peers = self._presence.attendance.present(group.voters_besides(rank))
        with self._presence.guard():
            digests = self._agreement.inquire(self._keys.next_note("gathers"), peers, own) | {rank: own}
        agreed = tally(digests.values(), group.quorum)
        misled = {each for each, digest in digests.items() if not isinstance(agreed, Agreed) or digest != agreed.value}
        self._unhealed |= misled
        self._until_right |= misled
        self._last_epochs |= dict.fromkeys(misled, self._keys.place()[0])

    def covers(self, fault: Fault) -> bool:
        """Whether a wrong value may follow from wrong weights that its rank was sent.

        Not all that those leave behind can be healed. So this lasts until the rank has had a right gradient, and for
        anything else, such as a sum over batches, to the end of the epoch.
        """
        is_recent = self._last_epochs.get(fault.rank, -1) >= self._keys.place()[0]
        if fault.kind in ("metrics", "state"):
            return is_recent or fault.rank in self._until_right
        return fault.kind == "gradient" and fault.rank in self._until_right

    def note_gradients(self, outvoted: Collection[int]) -> None:
        """A step's gradients have been voted on."""
        self._until_right.intersection_update(outvoted)

    def take_unhealed(self) -> set[int]:
        """The ranks that have been sent wrong weights since the last call."""
        self.compare()
        unhealed, self._unhealed = self._unhealed, set()
        return unhealed

    def export(self) -> tuple[list[int], list[tuple[int, int]]]:
        """What a replica that comes back must know."""
        return sorted(self._until_right), sorted(self._last_epochs.items())

    def adopt(self, exported: tuple[list[int], list[tuple[int, int]]]) -> None:
        """Undo `export`."""
        self._unhealed, self._until_right, self._last_epochs = set(), set(exported[0]), dict(exported[1])
