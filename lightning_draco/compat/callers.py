"""Which line of a script, or of a library that it uses, made a call."""

import linecache
import os
import sys
import zlib
from collections.abc import Iterator
from functools import cache
from itertools import islice
from types import FrameType

# Packages that count ranks and call collectives for us, or in ways that we have put right.
_LIGHTNING = ("lightning_draco", "pytorch_lightning", "lightning", "lightning_fabric", "lightning_utilities")
_TORCH = ("torch", "torchmetrics")
# Modules that only hand a call on.
_WRAPPERS = (
    __name__, "lightning_draco.compat.patches", "lightning_draco.compat.functions", "lightning_draco.views",
    "torch._dynamo", "torch._compile", "contextlib", "typing_extensions", "os", "collections.abc",
)  # fmt: skip
_PROPERTIES = ("world_size", "global_rank", "num_devices")
_TELLING_FRAMES = 4


def place_of_call() -> str:
    """Name the nearest line that isn't Lightning's, torch's or ours."""
    frame = next(_outside_frames(), None)
    return "a place inside torch" if frame is None else _name(frame)


def code_of_call() -> str:
    """The text of that line."""
    frame = next(_outside_frames(), None)
    return "" if frame is None else linecache.getline(frame.f_code.co_filename, frame.f_lineno or 0)


def way_to_call() -> int:
    """Tells apart the calls that reach one line by different ways, as through a helper function.

    It is the same in every process.
    """
    way = [_short_name(frame) for frame in islice(_outside_frames(), _TELLING_FRAMES)]
    return zlib.crc32(repr(way).encode())


def script_line() -> str | None:
    """Name the line that called the strategy, alike on all hosts, unless it is Lightning's or ours."""
    frame = next((frame for frame in _frames() if not _is_in(frame, "lightning_draco", *_WRAPPERS)), None)
    return None if frame is None or _is_in(frame, *_LIGHTNING) else _short_name(frame)


def outside_reader() -> str | None:
    """Name the line that is reading a number of ours, unless it is Lightning's, torch's or ours."""
    for frame in _frames():
        if _is_in(frame, *_WRAPPERS) or (_is_in(frame, *_LIGHTNING) and frame.f_code.co_name in _PROPERTIES):
            continue
        return None if _is_in(frame, *_LIGHTNING, *_TORCH) else _name(frame)
    return None


def is_called_by_lightning() -> bool:
    """Whether the collective that is being called was asked for by Lightning or by us."""
    frame = next((frame for frame in _frames() if not _is_in(frame, "torch.distributed", *_WRAPPERS)), None)
    return frame is not None and _is_in(frame, *_LIGHTNING)


def is_in_training_step() -> bool:
    """Whether the running call comes through the strategy's ``training_step``."""
    return any(frame.f_code.co_name == "training_step" and _is_in(frame, "lightning_draco") for frame in _frames())


def is_inside(package: str) -> bool:
    """Whether the running call comes through ``package``."""
    return any(_is_in(frame, package) for frame in _frames())


def _outside_frames() -> Iterator[FrameType]:
    return (frame for frame in _frames() if not _is_in(frame, *_LIGHTNING, *_TORCH, *_WRAPPERS))


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _is_in(frame: FrameType, *packages: str) -> bool:
    return _is_under(str(frame.f_globals.get("__name__")), packages)


@cache
def _is_under(module: str, packages: tuple[str, ...]) -> bool:
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def _short_name(frame: FrameType) -> str:
    return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"


def _name(frame: FrameType) -> str:
    return f"{frame.f_code.co_filename}:{frame.f_lineno} (in `{frame.f_code.co_name}`)"
