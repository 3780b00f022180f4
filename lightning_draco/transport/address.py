"""Where a rank listens. It chooses as gloo does, so a job whose process group forms needs no further set-up."""

import os
import re
import socket
from contextlib import suppress
from typing import NamedTuple

import zmq

_ENDPOINT = re.compile(r"tcp://(\d+(\.\d+){3}|\[[0-9a-f:.]+(%\w+)?\]):\d{1,5}")
_SECRET = re.compile(r"[0-9a-f]{64}")


class Contact(NamedTuple):
    """Where a rank takes frames, with its public key, and where it takes chunks, with the password."""

    endpoint: str
    key: str
    chunk_endpoint: str
    password: str

    @property
    def is_valid(self) -> bool:
        """Whether it holds numeric TCP addresses, and secrets of the right form."""
        return all(map(re.fullmatch, (_ENDPOINT, _SECRET, _ENDPOINT, _SECRET), self))


def listen(inbox: zmq.Socket[bytes], port: int | None = None) -> str:
    """Bind to ``port`` or to a free one, and return the endpoint.

    The address is that of the first interface in ``GLOO_SOCKET_IFNAME``, or else the first that the host's name
    resolves to and that can be bound, or else the loopback address.

    Raises:
        ValueError: If the interface has no address.
    """
    interface = os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0]
    candidates = [(interface, False), (interface, True)] if interface else [*_own_addresses(), ("127.0.0.1", False)]
    for place, is_ipv6 in candidates:
        inbox.ipv6 = is_ipv6
        with suppress(zmq.ZMQError):
            inbox.bind(f"tcp://{place}:{port or '*'}")
            return inbox.getsockopt_string(zmq.LAST_ENDPOINT)
    raise ValueError(
        f"DRACO can't listen on {candidates[-1][0]!r}. Set `GLOO_SOCKET_IFNAME` to an interface that has an address on"
        " the network between the nodes; `ip address` lists them."
    )


def is_endpoint(text: object) -> bool:
    """Whether this is a numeric TCP address."""
    return isinstance(text, str) and _ENDPOINT.fullmatch(text) is not None


def split_endpoint(endpoint: str) -> tuple[str, int]:
    """The host and the port."""
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    return host.strip("[]"), int(port)


def _own_addresses() -> list[tuple[str, bool]]:
    try:
        found = socket.getaddrinfo(socket.gethostname(), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    return [(f"[{at[0]}]", True) if family == socket.AF_INET6 else (str(at[0]), False) for family, *_, at in found]
