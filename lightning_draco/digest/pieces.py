"""Turns messages into pieces of memory that a kernel can read, a window at a time."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from lightning_draco.digest.memory import Part, flat_bytes, is_plain, length_of, slabs, view_of

# A plain tensor on the device, or bytes on the host.
Piece = Tensor | memoryview


def address_of(tensor: Tensor) -> int:
    """Where a tensor that isn't empty begins."""
    # A kernel that reads from nowhere leaves the GPU unusable for the whole process.
    if (address := tensor.data_ptr()) <= tensor.storage_offset() * tensor.itemsize:
        raise TypeError(
            f"This {type(tensor).__name__} has no memory of its own to hash. Pass the tensor that it wraps."
        )
    return address


def pieces_of(parts: Sequence[Part], device: torch.device, limit: int) -> Iterator[Piece]:
    """The bytes of a message in order, in pieces that aren't empty. What must be copied is cut to ``limit`` bytes."""
    for part in parts:
        if not length_of(part):
            continue
        if not isinstance(part, Tensor):
            yield memoryview(part).cast("B")
        elif part.device != device:
            yield from map(view_of, slabs(part, limit))
        elif is_plain(part):
            yield part
        else:
            yield from map(flat_bytes, slabs(part, limit))


def windows_of(pieces: Iterable[Piece], size: int) -> Iterator[list[Piece]]:
    """The same bytes in lists of exactly ``size``, and a last one with the rest."""
    window: list[Piece] = []
    room = size
    for piece in pieces:
        rest = flat_bytes(piece) if isinstance(piece, Tensor) and piece.nbytes > room else piece
        while rest.nbytes > room:
            yield [*window, rest[:room]] if room else window
            window, rest, room = [], rest[room:], size
        window.append(rest)
        room -= rest.nbytes
    yield window
