"""Links over ZeroMQ.

Frames go under CURVE: each rank has a key, and a frame's sender is whoever holds the key that it came under. Chunks go
in the clear, which costs a third as much, to a second port whose password only the job's ranks know.
"""

import logging
import math
import os
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count

import zmq
from typing_extensions import override
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from lightning_draco.transport import forks
from lightning_draco.transport.address import Contact, listen
from lightning_draco.transport.links import MAX_CHUNK_BYTES, MAX_FRAME_BYTES, Links, Receiver

log = logging.getLogger("lightning_draco")

_CURVE_OVERHEAD_BYTES = 64
# For each peer. ZeroMQ counts up to half a queue as full after it has been sent, and an honest peer needs a quarter.
_QUEUED_FRAMES = 128
_QUEUED_CHUNKS = 32
_UNREAD_MESSAGES = 16
# Attempts are 0.1 to 0.2 s apart, which also gives the peer's last frames the time to arrive.
_REFUSALS_OF_A_LOST_PEER = 3
_FLUSH_MILLISECONDS = 3000
_FRAMES_AT_ONCE = 64
# As parts of the heartbeats' timeout: the time between two, for an answer, and then to connect again.
_BETWEEN_BEATS, _FOR_AN_ANSWER, _TO_RECONNECT = 0.1, 0.6, 0.3
# For this many of those timeouts after a silence, a peer's verdict on it may still be on its way.
_LATELY = 2
_TICK_SECONDS = 0.1
_LONGEST_MILLISECONDS = 2**31 - 1


@dataclass
class _Outlet:
    socket: zmq.Socket[bytes]
    monitor: zmq.Socket[bytes]
    refusals: int = 0
    was_connected: bool = False


@dataclass
class _Pulse:
    """A connection that carries only ZeroMQ's heartbeats. Missed ones close it, which would cost another its frames."""

    outlet: _Outlet
    seconds: float
    # While it is down: the time until the peer counts as silent.
    left: float | None
    is_up: bool = False
    unheard_until: float = 0.0


class ZeroMQLinks(Links):
    """One socket takes in all peers' frames and one their chunks. Those that send to a peer are made at first use.

    Build it, hand ``contact`` to all ranks, and ``admit`` theirs. The keys live only in the processes' memory. A thread
    reads the sockets. A forked child, such as a loader's worker, doesn't inherit it.

    Attributes:
        contact: What the other ranks need to reach this one.
    """

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.lock = self._changed = threading.Condition(threading.RLock())
        self._public_key, self._secret_key = zmq.curve_keypair()
        self._contacts: list[Contact] = []
        self._pulses: dict[int, _Pulse] = {}
        self._thawed_until, self._next_turn_by = 0.0, math.inf
        self._monitors = count()
        self._members: dict[bytes, int] = {}
        self._outlets: dict[int, _Outlet | None] = {}
        self._chunk_outlets: dict[int, zmq.Socket[bytes]] = {}
        self._is_closed = False
        self._is_waiting: Callable[[], bool] | None = None
        # Two contexts, so that the inbox outlasts the flush: a peer must have the last frames before it sees the end.
        self._incoming: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._outgoing: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._outgoing.max_sockets = self._outgoing.get(zmq.SOCKET_LIMIT)
        self._doorman = self._incoming.socket(zmq.REP)
        self._doorman.bind("inproc://zeromq.zap.01")
        self._inbox, self._chunks = self._make_inbox(MAX_FRAME_BYTES), self._make_inbox(MAX_CHUNK_BYTES)
        self._inbox.curve_server, self._inbox.curve_secretkey = True, self._secret_key
        self._chunks.plain_server = True
        key, password = z85.decode(self._public_key).hex(), secrets.token_hex(32)
        self.contact = Contact(listen(self._inbox), key, listen(self._chunks), password)
        forks.keep_from_children(self.contact.endpoint)
        self._tasks: deque[Callable[[], None]] = deque()
        self._wake_reader, self._wake_writer = os.pipe()
        self._poller = zmq.Poller()
        self._handlers: dict[object, Callable[[], None]] = {}
        self._thread = threading.Thread(target=self._serve, name="draco-links", daemon=True)

    def admit(self, contacts: Sequence[Contact]) -> None:
        """Let in the holders of these keys, each as the rank at its place, and nobody else."""
        self._contacts = list(contacts)
        self._members = {bytes.fromhex(contact.key): rank for rank, contact in enumerate(contacts) if rank != self.rank}

    def replace(self, contacts: Mapping[int, Contact]) -> None:
        """Give these places to other processes. The keys of those that had them are worthless from now on."""
        with self.lock:
            self.admit([contacts.get(rank, old) for rank, old in enumerate(self._contacts)])
            for peer in contacts:
                self.forget(peer)
                if (outlet := self._outlets.pop(peer, None)) is not None:
                    self._submit(partial(self._close_outlet, outlet, 0))
                if (socket := self._chunk_outlets.pop(peer, None)) is not None:
                    socket.close(linger=0)

    @override
    def start(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self._handle(self._wake_reader, self._run_tasks)
        self._handle(self._doorman, self._check_credentials)
        self._handle(self._inbox, self._read_frames)
        self._handle(self._chunks, self._read_chunk)
        self._thread.start()

    @override
    def watch(self, peer: int) -> None:
        with self.lock:
            if peer not in self._outlets and not self._is_closed:
                self._outlets[peer] = outlet = self._connect(self._contacts[peer])
                self._submit(partial(self._handle, outlet.monitor, partial(self._read_event, peer, outlet)))

    @override
    def take_pulse(self, peer: int, seconds: float) -> None:
        with self.lock:
            if self._is_closed or (peer in self._pulses and self._pulses[peer].seconds == seconds):
                return
            self.watch(peer)
            self.forget(peer)
            self._pulses[peer] = pulse = _Pulse(self._connect(self._contacts[peer], seconds), seconds, seconds)
            self._submit(partial(self._handle, pulse.outlet.monitor, partial(self._read_beat, peer, pulse)))

    @override
    def has_just_thawed(self) -> bool:
        now = time.monotonic()
        return now < self._thawed_until or now > self._next_turn_by

    @override
    def lately_unheard(self) -> set[int]:
        with self.lock:
            return {peer for peer, pulse in self._pulses.items() if time.monotonic() < pulse.unheard_until}

    @override
    def forget(self, peer: int) -> None:
        with self.lock:
            if not self._is_closed and (pulse := self._pulses.pop(peer, None)) is not None:
                self._submit(partial(self._close_outlet, pulse.outlet, 0))

    @override
    def send(self, peer: int, frame: bytes) -> None:
        with self.lock:
            self.watch(peer)
            if (outlet := self._outlets.get(peer)) is not None:
                _send_or_drop(outlet.socket, frame)

    @override
    def send_chunk(self, peer: int, chunk: bytes) -> None:
        with self.lock:
            if self._is_closed:
                return
            if peer not in self._chunk_outlets:
                contact = self._contacts[peer]
                self._chunk_outlets[peer] = socket = self._make_outlet(contact.chunk_endpoint, _QUEUED_CHUNKS)
                socket.plain_username, socket.plain_password = b"draco", contact.password.encode()
                socket.connect(contact.chunk_endpoint)
            _send_or_drop(self._chunk_outlets[peer], chunk)

    @override
    def wait(self, is_done: Callable[[], bool], seconds: float) -> bool:
        with self.lock:
            self._is_waiting = is_done
            try:
                return self._changed.wait_for(is_done, min(seconds, threading.TIMEOUT_MAX))
            finally:
                self._is_waiting = None

    @override
    def close(self) -> None:
        with self.lock:
            if self._is_closed:
                return
            self._is_closed = True
        forks.release(self.contact.endpoint)
        is_running = self._thread.is_alive()
        if is_running:
            hung_up = threading.Event()
            self._submit(self._hang_up_all)
            self._submit(hung_up.set)
            hung_up.wait()
        self._outgoing.term()
        if is_running:
            self._submit(self._handlers.clear)
            self._thread.join()
        self._incoming.destroy(linger=0)
        os.close(self._wake_reader)
        os.close(self._wake_writer)

    def _make_inbox(self, limit: int) -> zmq.Socket[bytes]:
        socket = self._incoming.socket(zmq.PULL)
        socket.zap_domain, socket.backlog = b"draco", 4096
        socket.maxmsgsize, socket.rcvhwm = limit + _CURVE_OVERHEAD_BYTES, _UNREAD_MESSAGES
        return socket

    def _make_outlet(self, endpoint: str, queued: int) -> zmq.Socket[bytes]:
        socket = self._outgoing.socket(zmq.PUSH)
        socket.sndhwm, socket.maxmsgsize, socket.ipv6 = queued, 1 << 10, "[" in endpoint
        socket.handshake_ivl = 0  # the peer may be frozen for a while, and the protocol has its own deadline
        return socket

    def _connect(self, contact: Contact, heartbeat: float | None = None) -> _Outlet:
        socket = self._make_outlet(contact.endpoint, _QUEUED_FRAMES)
        socket.curve_publickey, socket.curve_secretkey = self._public_key, self._secret_key
        socket.curve_serverkey = z85.encode(bytes.fromhex(contact.key))
        events = zmq.EVENT_CLOSED | zmq.EVENT_HANDSHAKE_SUCCEEDED
        if heartbeat is not None:
            events = zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED
            milliseconds = min(1000 * heartbeat, _LONGEST_MILLISECONDS)
            socket.heartbeat_ivl = max(round(milliseconds * _BETWEEN_BEATS), 1)
            # The system would wait ever longer between its attempts.
            socket.heartbeat_timeout = socket.connect_timeout = max(round(milliseconds * _FOR_AN_ANSWER), 1)
        monitor = socket.get_monitor_socket(events, f"inproc://link-{next(self._monitors)}")
        socket.connect(contact.endpoint)
        return _Outlet(socket, monitor)

    def _submit(self, task: Callable[[], None]) -> None:
        """Have the thread run ``task``, since only it may touch the poller."""
        self._tasks.append(task)
        os.write(self._wake_writer, b"!")

    def _handle(self, source: zmq.Socket[bytes] | int, handler: Callable[[], None]) -> None:
        self._poller.register(source, zmq.POLLIN)
        self._handlers[source] = handler

    def _serve(self) -> None:
        last = time.monotonic()
        while self._handlers:
            pulses = list(self._pulses.values())
            ready = self._poller.poll(round(1000 * _TICK_SECONDS) if pulses else None)
            now = time.monotonic()
            passed, last = now - last, now
            if pulses and passed > pulses[0].seconds * _FOR_AN_ANSWER:
                self._thawed_until = now + _LATELY * pulses[0].seconds
            self._next_turn_by = now + pulses[0].seconds * _FOR_AN_ANSWER if pulses else math.inf
            for source, _ in ready:
                self._run(self._handlers.get(source, lambda: None))
            if any(pulse.left is not None for pulse in pulses):
                # The time for which this process was frozen itself isn't held against a peer.
                self._run(partial(self._count_down, min(passed, 2 * _TICK_SECONDS)))

    def _run(self, handler: Callable[[], None]) -> None:
        with self.lock:
            try:
                handler()
                if self._is_waiting is not None and self._is_waiting():
                    self._changed.notify_all()
            except Exception:  # the other peers still need this thread
                log.exception("[rank: %d] DRACO could not handle a message.", self.rank)

    def _count_down(self, seconds: float) -> None:
        for peer, pulse in self._pulses.items():
            if pulse.left is not None:
                pulse.left = pulse.left - seconds if pulse.left > seconds else None
                if pulse.left is None:
                    self._receiver.on_silence(peer, True)

    def _read_beat(self, peer: int, pulse: _Pulse) -> None:
        is_up = recv_monitor_message(pulse.outlet.monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if self._pulses.get(peer) is pulse and is_up != pulse.is_up:
            pulse.is_up, pulse.left = is_up, None if is_up else pulse.seconds * _TO_RECONNECT
            latest = time.monotonic() + _LATELY * pulse.seconds
            pulse.unheard_until = min(pulse.unheard_until, latest) if is_up else math.inf
            self._receiver.on_silence(peer, False)

    def _run_tasks(self) -> None:
        os.read(self._wake_reader, 4096)
        while self._tasks:
            self._tasks.popleft()()

    def _check_credentials(self) -> None:
        """Answer one request of ZeroMQ's authentication protocol, ZAP."""
        version, number, _, _, _, mechanism, *credentials = self._doorman.recv_multipart()
        if mechanism == b"CURVE":
            is_member, name = credentials[0] in self._members, credentials[0].hex().encode()
        else:
            is_member, name = secrets.compare_digest(b"".join(credentials[1:]), self.contact.password.encode()), b""
        self._doorman.send_multipart([version, number, b"200" if is_member else b"400", b"", name, b""])

    def _read_frames(self) -> None:
        with suppress(zmq.Again):
            for _ in range(_FRAMES_AT_ONCE):
                frame = self._inbox.recv(zmq.NOBLOCK, copy=False)
                if (peer := self._members.get(bytes.fromhex(str(frame.get("User-Id"))))) is not None:
                    self._receiver.on_frame(peer, frame.bytes)

    def _read_chunk(self) -> None:
        with suppress(zmq.Again):
            self._receiver.on_chunk(self._chunks.recv(zmq.NOBLOCK, copy=False).buffer)

    def _read_event(self, peer: int, outlet: _Outlet) -> None:
        event = recv_monitor_message(outlet.monitor)["event"]
        if self._outlets.get(peer) is not outlet:
            return
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            if outlet.was_connected:
                self._receiver.on_reconnect(peer)
            outlet.refusals, outlet.was_connected = 0, True
            return
        outlet.refusals += 1
        if outlet.refusals >= _REFUSALS_OF_A_LOST_PEER:
            self._hang_up(peer, linger=0)
            self._read_frames()
            self._receiver.on_lost(peer)

    def _hang_up_all(self) -> None:
        for socket in self._chunk_outlets.values():
            socket.close(linger=0)
        while self._pulses:
            self._close_outlet(self._pulses.popitem()[1].outlet, 0)
        for peer, outlet in self._outlets.items():
            self._hang_up(peer, linger=_FLUSH_MILLISECONDS if outlet and not outlet.refusals else 0)

    def _hang_up(self, peer: int, linger: int) -> None:
        outlet, self._outlets[peer] = self._outlets[peer], None
        if outlet is not None:
            self._close_outlet(outlet, linger)

    def _close_outlet(self, outlet: _Outlet, linger: int) -> None:
        self._poller.unregister(outlet.monitor)
        del self._handlers[outlet.monitor]
        outlet.socket.disable_monitor()
        outlet.monitor.close(linger=0)
        outlet.socket.close(linger=linger)


def _send_or_drop(socket: zmq.Socket[bytes], data: bytes) -> None:
    # Reading the events makes the socket catch up on what has left its queue, which a send does only now and then.
    if socket.get(zmq.EVENTS):
        with suppress(zmq.Again):
            socket.send(data, zmq.NOBLOCK)
