"""Signals that one rank gets and all must act on."""

from enum import IntFlag


class Signal(IntFlag):
    """What a job may be told to do."""

    TERMINATE = 1
    REQUEUE = 2
    # A rank has seen a peer go, or one that wants to come back.
    MUSTER = 4


class Signals:
    """Every exchange passes on what a rank has heard of, so a signal reaches all ranks with no message of its own.

    Args:
        possible: The signals that this job can get. Word of any other is ignored.

    Attributes:
        heard: The signals that were told in some exchange. A liar may have told only this rank.
    """

    def __init__(self, possible: int) -> None:
        self.heard = 0
        self._possible = int(possible)
        self._received = 0

    def receive(self, signal: Signal) -> None:
        """Note this process's own signal. A signal handler may call this at any time."""
        self._received |= int(signal)

    def to_tell(self) -> int:
        """What goes into the next exchange."""
        return self._received | self.heard

    def hear(self, signals: int) -> None:
        """Note what an exchange told."""
        self.heard |= signals & self._possible

    def is_received(self, signal: Signal) -> bool:
        """Whether this process itself got ``signal``."""
        return bool(self._received & signal)

    def forget(self, signal: Signal) -> None:
        """The job has acted on ``signal``, and goes on."""
        self._received &= ~int(signal)
        self.heard &= ~int(signal)
