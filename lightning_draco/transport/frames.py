"""What goes over a link: a kind, the key of an exchange, and a body."""

from enum import Enum, IntEnum, auto
from typing import NamedTuple

from lightning_draco.transport.links import MAX_FRAME_BYTES

MAX_BODY_BYTES = MAX_FRAME_BYTES - 2 - 255


class Kind(IntEnum):
    """What a frame is for."""

    MESSAGE = 1  # the sender's one message in an exchange
    QUESTION = 2  # asks for the note that the receiver has posted, or will post, under the key
    ANSWER = 3
    PROBE = 4  # asks whom the receiver is waiting for
    REQUEST = 5  # asks for a chunk of lent bytes
    FAREWELL = 6  # the sender has stopped, and so must the job
    RAISED = 7  # the sender's own code has raised
    LEAVE = 8  # the sender's lane is out of the job
    DISMISSAL = 9  # the sender goes on without the receiver
    ASSENT = 10  # the sender was dismissed when it was frozen or cut off, and leaves with its lane
    APOLOGY = 11  # the same when it was only late


class Frame(NamedTuple):
    """One frame. A key has at most 255 bytes."""

    kind: Kind
    key: bytes
    body: bytes = b""

    def pack(self) -> bytes:
        """The bytes that go over the link."""
        return b"".join((bytes((self.kind, len(self.key))), self.key, self.body))

    @classmethod
    def unpack(cls, data: bytes) -> "Frame | None":
        """Read a frame, or return ``None`` if it is short or of no known kind."""
        if len(data) < 2 or not 1 <= data[0] <= len(Kind) or len(data) < 2 + data[1]:
            return None
        return cls(Kind(data[0]), data[2 : 2 + data[1]], data[2 + data[1] :])


class Cause(Enum):
    """Why nothing came from a peer."""

    MALFORMED = auto()  # it sent something unreadable instead
    STRAY = auto()  # it sent a message for another exchange, whose key is the detail
    DROPPED = auto()  # it says that it sent one, or it has no such bytes
    LATE = auto()
    SILENT = auto()  # its heartbeats have ceased, for now
    LOST = auto()
    STOPPED = auto()  # it ended the job, with the words in the detail
    RAISED = auto()  # with the exception's words in the detail
    LEFT = auto()  # it left with its lane, with the words in the detail
    OUSTED = auto()  # the same, since another rank had given up on it when it was frozen or cut off
    OUSTED_LATE = auto()  # or when it was only late
    DISMISSED = auto()  # it goes on without this rank
    ABSENT = auto()  # this rank goes on without it


class Missing(NamedTuple):
    """Stands in the place of what a peer didn't send."""

    cause: Cause
    detail: bytes = b""
