"""Bulk bytes, pulled in chunks into room that the receiver has set aside. Nobody is sent what it didn't ask for."""

import secrets
import struct
from collections.abc import Callable

from lightning_draco.transport.links import MAX_CHUNK_BYTES

# The download's ticket, and the offset.
_PLACE = struct.Struct("<16sQ")
CHUNK_BYTES = MAX_CHUNK_BYTES - _PLACE.size
# How many chunks are on their way at once.
_WINDOW = 8


def serve(request: bytes, lent: Callable[[bytes], memoryview | None]) -> bytes:
    """The chunk that answers a request. It holds no data if nothing is ``lent`` under that name."""
    place = request[: _PLACE.size]
    source = lent(request[_PLACE.size :]) if len(place) == _PLACE.size else None
    if source is None:
        return place
    _, offset = _PLACE.unpack(place)
    return b"".join((place, source[offset : offset + CHUNK_BYTES]))


class Download:
    """Fills ``into`` with the bytes that a peer lends under ``name``.

    Chunks come with no sender's name. They bear a ticket that only the peer was told, so nobody else can spoil them.

    Attributes:
        is_refused: Whether the peer sent a chunk of another length than was asked for.
    """

    def __init__(self, name: bytes, into: memoryview, request: Callable[[bytes], None]) -> None:
        self.is_refused = False
        self._received = 0
        self._ticket = secrets.token_bytes(16)
        self._name = name
        self._into = into
        self._request = request
        self._offsets = iter(range(0, len(into), CHUNK_BYTES))
        self._requested: set[int] = set()

    @property
    def is_complete(self) -> bool:
        """Whether all bytes have come."""
        return self._received == len(self._into)

    def request_more(self) -> None:
        """Fill the window."""
        while len(self._requested) < _WINDOW and (offset := next(self._offsets, None)) is not None:
            self._requested.add(offset)
            self._request(_PLACE.pack(self._ticket, offset) + self._name)

    def add_chunk(self, chunk: memoryview) -> None:
        """Take a chunk if it was asked for."""
        ticket, offset = _PLACE.unpack(chunk[: _PLACE.size]) if len(chunk) >= _PLACE.size else (None, None)
        if ticket != self._ticket or offset not in self._requested:
            return
        data, room = chunk[_PLACE.size :], self._into[offset : offset + CHUNK_BYTES]
        if len(data) != len(room):
            self.is_refused = True
            return
        room[:] = data
        self._received += len(data)
        self._requested.remove(offset)
        self.request_more()
