"""What a network must offer. Implement ``Links`` to carry the votes some other way."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol

MAX_FRAME_BYTES = 16 << 10
MAX_CHUNK_BYTES = 1 << 20


class Receiver(Protocol):
    """Is told what happens on the links, with their ``lock`` held, whatever the rank's own code is doing."""

    def on_frame(self, peer: int, frame: bytes) -> None:
        """``peer`` sent a frame. The links vouch for who sent it, and for nothing in it."""

    def on_chunk(self, chunk: memoryview) -> None:
        """Some rank of the job sent a chunk."""

    def on_reconnect(self, peer: int) -> None:
        """The link to ``peer`` broke and was made again, so the last frames sent there may be lost."""

    def on_lost(self, peer: int) -> None:
        """``peer`` has ended. All that arrived from it has been handed over."""

    def on_silence(self, peer: int, is_silent: bool) -> None:
        """``peer``'s heartbeats have ceased, or are back. Frames wait meanwhile, and none is lost."""


class Links(ABC):
    """One rank's direct links to the others. No third rank relays a frame, and each pair fails alone.

    A link keeps its frames in order. A frame over ``MAX_FRAME_BYTES``, or a chunk over ``MAX_CHUNK_BYTES``, is dropped
    before memory is set aside for it.

    Attributes:
        rank: This rank.
        lock: Re-entrant. Whoever holds it is not interrupted by the receiver.
    """

    rank: int
    lock: AbstractContextManager[Any]

    @abstractmethod
    def start(self, receiver: Receiver) -> None:
        """Begin to hand over what arrives."""

    @abstractmethod
    def watch(self, peer: int) -> None:
        """See to it that the receiver hears of ``peer``'s end. Sending to a peer does that too."""

    @abstractmethod
    def take_pulse(self, peer: int, seconds: float) -> None:
        """Watch ``peer``, and have the receiver told if it gives no sign of life for ``seconds``."""

    def now(self) -> float:
        """The clock that waits go by, in seconds."""
        return time.monotonic()

    def has_just_thawed(self) -> bool:
        """Whether this process has lately stood still for so long that a peer may have missed its heartbeats."""
        return False

    @abstractmethod
    def lately_unheard(self) -> set[int]:
        """The peers whose heartbeats have ceased, or have only just come back."""

    @abstractmethod
    def forget(self, peer: int) -> None:
        """Tell the receiver nothing more of ``peer``'s end or its heartbeats. What is queued may still go out."""

    @abstractmethod
    def send(self, peer: int, frame: bytes) -> None:
        """Queue a frame, and return at once. It is dropped if the peer has ended or has long stopped reading."""

    @abstractmethod
    def send_chunk(self, peer: int, chunk: bytes) -> None:
        """The same for bulk bytes. They are checked by their digest, so they need neither order nor a sender's name."""

    @abstractmethod
    def wait(self, is_done: Callable[[], bool], seconds: float) -> bool:
        """Wait until something that the receiver is told makes ``is_done`` true, and return whether it did in time."""

    @abstractmethod
    def close(self) -> None:
        """Deliver what is queued, as far as peers take it, and hang up."""
