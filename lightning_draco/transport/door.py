"""Where a process that holds the job's secret, and no member's key, can ask a rank something."""

import hmac
import logging
import socket
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import Enum, auto

import zmq
from blake3 import blake3
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from lightning_draco.transport import forks
from lightning_draco.transport.address import listen, split_endpoint

log = logging.getLogger("lightning_draco")

MAX_ANSWER_BYTES = 64 << 20

_MAX_REQUEST_BYTES = 64 << 10
_CONNECT_SECONDS = 0.3
_ANSWER_SECONDS = 10.0
_FLUSH_MILLISECONDS = 500
_REJECTIONS = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)


class Unanswered(Enum):
    """Why a door gave no answer."""

    CLOSED = auto()  # nothing listens there
    LOCKED = auto()  # something does, under another secret
    SILENT = auto()


def _derive(secret: bytes, purpose: str) -> bytes:
    return blake3(secret, derive_key_context=f"lightning-draco door {purpose}").digest()


class Door:
    """Its CURVE key follows from the secret, and a caller can't even open a handshake without that key's public half.

    Attributes:
        endpoint: Where it listens.
        answer: Makes the answer to a request. It is called in the door's own thread.
    """

    def __init__(self, secret: bytes, port: int | None) -> None:
        self.answer: Callable[[bytes], bytes] = lambda request: b""
        self._token = _derive(secret, "token")
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.curve_server, self._socket.curve_secretkey = True, z85.encode(_derive(secret, "key"))
        self._socket.maxmsgsize, self._socket.rcvhwm, self._socket.sndhwm = _MAX_REQUEST_BYTES, 4, 4
        self._socket.linger = _FLUSH_MILLISECONDS
        try:
            self.endpoint = listen(self._socket, port)
        except ValueError:
            self._context.destroy(linger=0)
            raise
        forks.keep_from_children(self.endpoint)
        threading.Thread(target=self._serve, name="draco-door", daemon=True).start()

    def close(self) -> None:
        """Stop listening."""
        forks.release(self.endpoint)
        self._context.term()

    def _serve(self) -> None:
        with self._socket, suppress(zmq.ContextTerminated):
            while True:
                caller, *parts = self._socket.recv_multipart()
                if len(parts) != 2 or not hmac.compare_digest(parts[0], self._token):
                    continue
                try:
                    answer = self.answer(parts[1])
                except Exception:  # the other callers still need this thread
                    log.debug("DRACO could not answer a process that wants to join.", exc_info=True)
                else:
                    self._socket.send_multipart([caller, answer])


class _Line:
    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], secret: bytes, endpoint: str) -> None:
        self.socket = context.socket(zmq.DEALER)
        public_key, self.socket.curve_secretkey = zmq.curve_keypair()
        self.socket.curve_publickey = public_key
        self.socket.curve_serverkey = zmq.curve_public(z85.encode(_derive(secret, "key")))
        self.socket.maxmsgsize, self.socket.linger, self.socket.ipv6 = MAX_ANSWER_BYTES, 0, "[" in endpoint
        events = zmq.EVENT_CLOSED | zmq.EVENT_DISCONNECTED | _REJECTIONS
        self.monitor = self.socket.get_monitor_socket(events, f"inproc://door-{public_key.hex()}")
        self.socket.connect(endpoint)
        self.asked_at: float | None = None

    def close(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close(linger=0)
        self.socket.close()


class Caller:
    """Asks several doors at once, again and again. One that is slow holds up none of the others."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._lines: dict[str, _Line] = {}
        self._latest: dict[str, bytes | Unanswered] = {}

    def ask(self, requests: Mapping[str, bytes], seconds: float) -> dict[str, bytes | Unanswered]:
        """Ask each door that owes no answer, and return the latest of each after ``seconds``."""
        for endpoint, request in requests.items():
            if endpoint not in self._lines:
                self._lines[endpoint] = _Line(self._context, self._secret, endpoint)
            if (line := self._lines[endpoint]).asked_at is None:
                line.asked_at = time.monotonic()
                with suppress(zmq.Again):
                    line.socket.send_multipart([_derive(self._secret, "token"), request], zmq.NOBLOCK)
        time.sleep(seconds)
        for endpoint in requests:
            self._read(endpoint, self._lines[endpoint])
        return {endpoint: self._latest.get(endpoint, Unanswered.SILENT) for endpoint in requests}

    def close(self) -> None:
        """Hang up."""
        while self._lines:
            self._lines.popitem()[1].close()
        self._context.destroy(linger=0)

    def _read(self, endpoint: str, line: _Line) -> None:
        if line.socket.poll(0):
            self._latest[endpoint], line.asked_at = line.socket.recv_multipart()[0], None
        elif line.monitor.poll(0) or time.monotonic() - (line.asked_at or 0) > _ANSWER_SECONDS:
            is_rejected = line.monitor.poll(0) and recv_monitor_message(line.monitor)["event"] & _REJECTIONS
            self._lines.pop(endpoint).close()
            open_ = Unanswered.LOCKED if is_rejected else Unanswered.SILENT
            self._latest[endpoint] = Unanswered.CLOSED if _is_refused(endpoint) else open_


def _is_refused(endpoint: str) -> bool:
    """ZeroMQ doesn't tell a closed port from a network that is down."""
    try:
        socket.create_connection(split_endpoint(endpoint), _CONNECT_SECONDS).close()
    except OSError as error:
        return isinstance(error, ConnectionRefusedError)
    return False
