"""Links in memory, on a simulated clock. One rank runs at a time, so a run follows from its seed alone."""

import heapq
import random
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable
from contextlib import nullcontext
from functools import partial
from itertools import count
from typing import Any

from typing_extensions import override

from lightning_draco.transport.links import MAX_CHUNK_BYTES, MAX_FRAME_BYTES, Links, Receiver

# Given the receiver and a frame, lists what is sent in its place, each with an extra delay in seconds.
Tampering = Callable[[int, bytes], Iterable[tuple[bytes, float]]]

_LATENCY_SECONDS = 0.001


class MemoryNetwork:
    """Runs a function on every rank, and carries their frames with random latencies.

    Attributes:
        time: The simulated clock. It jumps ahead whenever all ranks are waiting.
        tampering: For each faulty sender, what becomes of its frames and chunks. It can drop, forge, repeat and delay
            them, and a delayed one is overtaken. As on real links, it can't send under another's name.
    """

    def __init__(self, size: int, seed: int) -> None:
        self.time = 0.0
        self.tampering: dict[int, Tampering] = {}
        self.links = [MemoryLinks(self, rank) for rank in range(size)]
        self._dice = random.Random(seed)
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()
        self._last_arrivals: dict[tuple[int, int], float] = {}
        self._ready: deque[MemoryLinks] = deque()
        self._finished = threading.Event()
        self._running = 0

    def run(self, function: Callable[["MemoryLinks"], Any]) -> list[Any]:
        """Call ``function`` with each rank's links, and return what each returned or raised."""
        results: list[Any] = [None] * len(self.links)

        def main(links: MemoryLinks) -> None:
            links.turn.acquire()
            try:
                results[links.rank] = function(links)
            except BaseException as error:
                results[links.rank] = error
            links.close()
            self._running -= 1
            self.pass_turn()

        self._running = len(self.links)
        self._ready.extend(self.links)
        for links in self.links:
            threading.Thread(target=main, args=(links,), daemon=True).start()
        self.pass_turn()
        self._finished.wait()
        return results

    def cut_off(self, ranks: Collection[int], seconds: float) -> None:
        """For ``seconds``, hold back all that goes between one of ``ranks`` and any other rank."""
        pairs = [(one, other) for one in ranks for other in range(len(self.links)) if other not in ranks]
        for sender, receiver in [*pairs, *(pair[::-1] for pair in pairs)]:
            self._last_arrivals[sender, receiver] = self.time + seconds
            if (pulse := self.links[receiver].pulses.get(sender)) is not None:
                self.links[receiver].unheard_until[sender] = self.time + seconds + 2 * pulse
            if (patience := self.links[receiver].pulses.get(sender, seconds)) < seconds:
                self.schedule(patience, partial(self._tell_silence, receiver, sender, True))
                self.schedule(seconds, partial(self._tell_silence, receiver, sender, False))

    def _tell_silence(self, rank: int, peer: int, is_silent: bool) -> None:
        self.links[rank].receiver.on_silence(peer, is_silent)
        self.wake(rank)

    def schedule(self, delay: float, action: Callable[[], None]) -> None:
        """Run ``action`` after ``delay`` simulated seconds."""
        heapq.heappush(self._events, (self.time + delay, next(self._order), action))

    def carry(self, sender: int, receiver: int, action: Callable[[], None], delay: float = 0.0) -> None:
        """Run ``action`` at the receiver, after all that the sender sent there before, and then ``delay``."""
        latency = _LATENCY_SECONDS * self._dice.random()
        arrival = max(self.time + latency, self._last_arrivals.get((sender, receiver), 0.0))
        self._last_arrivals[sender, receiver] = arrival

        def arrive() -> None:
            if not self.links[receiver].is_closed:
                action()
                self.wake(receiver)

        heapq.heappush(self._events, (arrival + delay, next(self._order), arrive))

    def wake(self, rank: int) -> None:
        """Let a waiting rank go on if what it waits for has happened."""
        links = self.links[rank]
        if links.awaited is not None and links.awaited():
            links.awaited = None
            self._ready.append(links)

    def pass_turn(self) -> None:
        """Let time pass until a rank can run, and hand over to it. Every wait has a deadline, so one can."""
        if not self._running:
            self._finished.set()
            return
        while not self._ready:
            self.time, _, action = heapq.heappop(self._events)
            action()
        self._ready.popleft().turn.release()


class MemoryLinks(Links):
    """One rank's end of a ``MemoryNetwork``."""

    def __init__(self, network: MemoryNetwork, rank: int) -> None:
        self.rank = rank
        self.lock = nullcontext()
        self.turn = threading.Lock()
        self.turn.acquire()
        self.awaited: Callable[[], bool] | None = None
        self.is_closed = False
        self.receiver: Receiver
        self.pulses: dict[int, float] = {}
        self.unheard_until: dict[int, float] = {}
        self._network = network
        self._watchers: set[int] = set()

    @override
    def start(self, receiver: Receiver) -> None:
        self.receiver = receiver

    @override
    def watch(self, peer: int) -> None:
        other = self._network.links[peer]
        if self.rank not in other._watchers:
            other._watchers.add(self.rank)
            if other.is_closed:
                other._announce_end(self.rank)

    @override
    def take_pulse(self, peer: int, seconds: float) -> None:
        self.watch(peer)
        self.pulses[peer] = seconds

    @override
    def now(self) -> float:
        return self._network.time

    @override
    def lately_unheard(self) -> set[int]:
        return {peer for peer, until in self.unheard_until.items() if self._network.time < until}

    @override
    def forget(self, peer: int) -> None:
        self.pulses.pop(peer, None)

    @override
    def send(self, peer: int, frame: bytes) -> None:
        self.watch(peer)
        network = self._network
        for sent, delay in self._tampered(peer, frame):
            if len(sent) > MAX_FRAME_BYTES:
                network.carry(peer, self.rank, partial(self.receiver.on_reconnect, peer))
            else:
                network.carry(self.rank, peer, partial(self._deliver, peer, sent), delay)

    @override
    def send_chunk(self, peer: int, chunk: bytes) -> None:
        receiver = self._network.links[peer].receiver
        for sent, delay in self._tampered(peer, chunk):
            if len(sent) <= MAX_CHUNK_BYTES:
                self._network.carry(self.rank, peer, partial(receiver.on_chunk, memoryview(sent)), delay)

    @override
    def wait(self, is_done: Callable[[], bool], seconds: float) -> bool:
        if is_done():
            return True
        network, deadline = self._network, self._network.time + seconds
        self.awaited = lambda: network.time >= deadline or is_done()
        network.schedule(seconds, partial(network.wake, self.rank))
        network.pass_turn()
        self.turn.acquire()
        return is_done()

    @override
    def close(self) -> None:
        if not self.is_closed:
            self.is_closed = True
            for watcher in sorted(self._watchers):
                self._announce_end(watcher)

    def _tampered(self, peer: int, data: bytes) -> Iterable[tuple[bytes, float]]:
        tamper = self._network.tampering.get(self.rank)
        return [(data, 0.0)] if tamper is None else tamper(peer, data)

    def _deliver(self, peer: int, frame: bytes) -> None:
        self._network.links[peer].receiver.on_frame(self.rank, frame)

    def _announce_end(self, watcher: int) -> None:
        self._network.carry(self.rank, watcher, lambda: self._network.links[watcher].receiver.on_lost(self.rank))
