"""The one seam through which callbacks watch a run and meddle with it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeVar

Phase = Literal["compute", "encode", "communicate", "decode"]
Point = Literal["gradient", "sum", "envelope", "repair", "metric"]
Kind = Literal["gradient", "protocol", "metrics", "state", "lane"]

T = TypeVar("T")


class Fault(NamedTuple):
    """A proven wrong value. For the kind "lane", ``rank`` holds the lane's index, since no rank is proven wrong."""

    rank: int
    kind: Kind
    step: int


@dataclass
class Probes:
    """What callbacks have attached. With nothing attached, every call here passes straight through.

    Attributes:
        listeners: Each is told of every proven fault, once.
        meddlers: Each is given ``(point, value, peer)`` before a value is sent, and returns what to send.
        timer: Gives a context that times one phase.
    """

    listeners: list[Callable[[Fault], None]] = field(default_factory=list)
    meddlers: list[Callable[[Point, Any, int | None], Any]] = field(default_factory=list)
    timer: Callable[[Phase], AbstractContextManager[None]] | None = None

    def phase(self, name: Phase) -> AbstractContextManager[None]:
        """Count the time inside the context towards one phase."""
        return nullcontext() if self.timer is None else self.timer(name)

    def outgoing(self, point: Point, value: T, peer: int | None = None) -> T:
        """Return what is to be sent in place of ``value``."""
        for meddler in self.meddlers:
            value = meddler(point, value, peer)
        return value
