"""What the job knows of the process in each place, and what is said at a rank's door."""

import json
from contextlib import suppress
from typing import Any, NamedTuple

from lightning_draco.digest.payload import as_tensor
from lightning_draco.errors import DracoError
from lightning_draco.protocol import codec
from lightning_draco.protocol.keys import printable
from lightning_draco.protocol.roster import Device
from lightning_draco.transport.address import Contact, is_endpoint

_MAX_NAME = 255


class Place(NamedTuple):
    """One process."""

    contact: Contact
    host: str
    device: Device
    door: str

    def pack(self) -> bytes:
        """Equal places give equal bytes."""
        return json.dumps(self).encode()

    @classmethod
    def unpack(cls, data: Any) -> "Place | None":
        """Read a place, or return ``None`` if it is malformed."""
        with suppress(ValueError, TypeError, OverflowError, RecursionError):
            contact, host, (number, uuid), door = json.loads(data)
            device = Device(None if number is None else int(number), uuid and printable(str(uuid))[:_MAX_NAME])
            place = cls(Contact(*map(str, contact)), printable(str(host))[:_MAX_NAME], device, door)
            if place.contact.is_valid and is_endpoint(door):
                return place
        return None


def pack(*values: Any) -> bytes:
    """A request or an answer."""
    return bytes(codec.encode(values).view)


def unpack(data: bytes) -> tuple[Any, ...]:
    """Undo `pack`. What is malformed comes back empty."""
    with suppress(DracoError):
        if isinstance(values := codec.decode(as_tensor(data)), tuple):
            return values
    return ()
