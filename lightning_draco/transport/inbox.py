"""What one peer has sent and this rank hasn't used yet. It holds a few frames at most, whatever the peer does."""

from collections import deque

from lightning_draco.transport.frames import Cause, Missing

# An honest peer is at most two messages ahead, since it waits for this rank's.
CAPACITY = 8


def remember(entries: dict[bytes, bytes], key: bytes, value: bytes, capacity: int) -> None:
    """Keep the first value for ``key``, and forget the oldest entry if there are too many."""
    entries.setdefault(key, value)
    if len(entries) > capacity:
        del entries[next(iter(entries))]


class Inbox:
    """Finds a peer's message for an exchange, or the reason why none will come.

    An honest peer sends one message in each exchange, in order. So any other frame in that place is its wrong answer,
    and there is no need to wait. It costs the peer one exchange: if the real message follows, it is dropped.

    Attributes:
        answers: The peer's notes, by their keys.
        malformed: How many unreadable frames it has sent.
        gone: Why the peer will send nothing more, once that is so.
        is_silent: Whether its heartbeats have ceased.
        is_in_doubt: Whether a frame was passed over that may have stood for the next exchange's message.
    """

    def __init__(self) -> None:
        self.answers: dict[bytes, bytes] = {}
        self.malformed = 0
        self.gone: Missing | None = None
        self.is_silent = self.is_in_doubt = False
        self._messages: dict[bytes, bytes] = {}
        self._arrivals: deque[bytes | None] = deque(maxlen=CAPACITY)
        self._given_up: deque[bytes] = deque(maxlen=CAPACITY)

    def add_message(self, key: bytes, body: bytes) -> None:
        """A message has come."""
        if key in self._given_up:
            self._given_up.remove(key)
            self.is_in_doubt = True
        else:
            remember(self._messages, key, body, CAPACITY)
            self._arrivals.append(key)

    def add_answer(self, key: bytes, note: bytes) -> None:
        """An answer has come."""
        remember(self.answers, key, note, 2 * CAPACITY)

    def add_malformed(self) -> None:
        """Something unreadable has come."""
        self.malformed += 1
        self._arrivals.append(None)

    def take(self, key: bytes) -> bytes | Missing | None:
        """The message for ``key``, or why there is none, or ``None`` if it may still come."""
        if key in self._messages:
            while key in self._arrivals:
                self._arrivals.popleft()
            return self._messages.pop(key)
        if self._arrivals:
            other = self._arrivals.popleft()
            self.is_in_doubt |= bool(self._arrivals)
            self._arrivals.clear()
            self._given_up.append(key)
            return Missing(Cause.MALFORMED) if other is None else Missing(Cause.STRAY, other)
        # A peer answers under an exchange's key only after it has sent its message, and links keep their order.
        return Missing(Cause.DROPPED) if key in self.answers else self.gone
