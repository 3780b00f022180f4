"""Names each exchange by its place in the run, so that a message can never count in another."""

import struct
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from blake3 import blake3

MAX_KEY_BYTES = 160

_PLACE = struct.Struct("<IqqI")
_PURPOSE_BYTES = 96
_REMEMBERED_PLACES = 256
_DETAIL = " §"


class Key(NamedTuple):
    """Honest ranks that are in step make the same one.

    Attributes:
        run: Tells apart the Trainers' runs that share the links.
        epoch: The Trainer's.
        step: The optimizer step.
        number: Counts the exchanges within that step.
        purpose: What the exchange is for, in words.
        part: Names a further round that not all ranks may take, and that therefore has no number of its own.
    """

    run: int
    epoch: int
    step: int
    number: int
    purpose: str
    part: str = ""

    def then(self, part: str) -> "Key":
        """The key of a further round."""
        return self._replace(part=f"{self.part}/{part}")

    def pack(self) -> bytes:
        """Return at most ``MAX_KEY_BYTES`` bytes."""
        return _PLACE.pack(*self[:4]) + self.part.encode() + b"\0" + self.purpose.encode()[:_PURPOSE_BYTES]

    @classmethod
    def unpack(cls, data: bytes) -> "Key":
        """Read a key in order to show it. Any bytes will do, since they may be a liar's."""
        run, epoch, step, number = _PLACE.unpack(data[: _PLACE.size].ljust(_PLACE.size, b"\0"))
        part, _, purpose = data[_PLACE.size :].decode(errors="replace").partition("\0")
        return cls(run, epoch, step, number, printable(purpose), printable(part))

    def __str__(self) -> str:
        return f"'{self.purpose.partition(_DETAIL)[0]}' at epoch {self.epoch}, step {self.step}"


def detailed(purpose: str, detail: str) -> str:
    """A purpose that matches only if ``detail`` does too. No message shows that part, and no cut drops it."""
    shown = purpose.encode(errors="replace")[: _PURPOSE_BYTES - 20].decode(errors="ignore")
    return f"{shown}{_DETAIL}{blake3(repr((purpose, detail)).encode()).hexdigest(8)}"


def printable(text: str) -> str:
    """Make another rank's text harmless in a terminal or a log."""
    return "".join(character if character.isprintable() else "?" for character in text)


class Keys:
    """Issues the keys of one run.

    Args:
        run: The run's number.
        place: Gives the epoch and the step.

    Attributes:
        latest: The last key issued.
        place: As given.
    """

    def __init__(self, run: int, place: Callable[[], tuple[int, int]]) -> None:
        self.latest = Key(run, 0, 0, 0, "start")
        self.place = place
        # A run may come back to a place, as after the learning-rate finder.
        self._counts: dict[tuple[int, int], int] = {}
        self._notes: Counter[str] = Counter()

    def next(self, purpose: str) -> Key:
        """The key of an exchange that all ranks take part in."""
        place = self.place()
        self._counts[place] = number = self._counts.pop(place, 0) + 1
        if len(self._counts) > _REMEMBERED_PLACES:
            del self._counts[next(iter(self._counts))]
        self.latest = Key(self.latest.run, *place, number, purpose)
        self._notes.clear()
        return self.latest

    def ahead_of(self, purpose: str) -> Key:
        """The key of what a lane does ahead of an exchange at this place. It takes no number from that."""
        return Key(self.latest.run, *self.place(), 0, purpose)

    def export(self) -> tuple[tuple[int, int, int, int, str, str], int, dict[str, int]]:
        """What another rank needs in order to issue the same keys from here on."""
        run, epoch, step, number, purpose, part = self.latest
        return (run, epoch, step, number, purpose, part), self._counts.get(self.place(), 0), dict(self._notes)

    def adopt(self, exported: tuple[tuple[int, int, int, int, str, str], int, dict[str, int]]) -> None:
        """Go on from where another rank is, at the same place."""
        latest, number, notes = exported
        self.latest, self._counts, self._notes = Key(*latest), {self.place(): number}, Counter(notes)

    def stand_still(self) -> None:
        """The run is over: keep its last place, and let go of what gave it."""
        place = self.place()
        self.place = lambda: place

    def next_note(self, part: str) -> Key:
        """The key of a round of notes, of which there may be several between two exchanges."""
        self._notes[part] += 1
        return self.latest.then(f"{part} {self._notes[part]}")
