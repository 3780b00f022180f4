"""Where the runtime marks the phases of a step, for whoever wants to time them."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Literal

Phase = Literal["compute", "encode", "communicate", "decode"]


class Phases:
    """Call it with a phase to get a context whose time counts towards that phase.

    Attributes:
        timer: Makes those contexts. By default they do nothing.
    """

    def __init__(self) -> None:
        self.timer: Callable[[Phase], AbstractContextManager[object]] = nullcontext

    def __call__(self, phase: Phase) -> AbstractContextManager[object]:
        return self.timer(phase)
