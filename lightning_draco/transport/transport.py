"""The one way in which a rank talks to another outside its lane's collectives."""

import math
import struct
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple

from lightning_draco.transport import download
from lightning_draco.transport.download import Download
from lightning_draco.transport.frames import MAX_BODY_BYTES, Cause, Frame, Kind, Missing
from lightning_draco.transport.inbox import CAPACITY, Inbox, remember
from lightning_draco.transport.links import Links

Replies = dict[int, bytes | Missing]
Loan = Mapping[bytes, Callable[[], memoryview]]

# In training, nobody who asks for a note is more than two exchanges behind. In evaluation each batch posts one.
_KEPT_NOTES = 1024
# After this long a silent peer is asked again, in case a frame was dropped.
_FIRST_PATIENCE_SECONDS = 30.0
_RANK = struct.Struct("<I")
_ABSENT = Missing(Cause.ABSENT)
_LAST_WORDS = {
    Kind.FAREWELL: Cause.STOPPED,
    Kind.RAISED: Cause.RAISED,
    Kind.LEAVE: Cause.LEFT,
    Kind.ASSENT: Cause.OUSTED,
    Kind.APOLOGY: Cause.OUSTED_LATE,
    Kind.DISMISSAL: Cause.DISMISSED,
}


class Lapse(NamedTuple):
    """What a rank knows by itself of the time before a peer's dismissal came."""

    was_frozen: bool
    was_busy: bool
    unheard: set[int]


class Transport:
    """Messages, notes and loans. Every wait has a deadline, and a peer that fails comes back as ``Missing``.

    - A *message* is pushed. Both ranks must be in the exchange that its key names.
    - A *note* is posted, and costs nothing until a peer asks for it. So one rank can ask what another didn't know
      would be asked, as happens when a liar has told them different things.
    - A *loan* holds bulk bytes for peers to fetch.

    Notes and loans are served in the background, so a rank that is computing or stuck in a collective still answers.

    Attributes:
        farewell: What this rank told its peers when it stopped, if it has.
        dismissals: The peers that have said that they go on without this rank. It may look only much later.
        heeds_silence: Whether a wait ends when the peer's heartbeats cease.
        long_pause: After this many seconds between two waits of this rank, a peer may have taken it for late.
    """

    def __init__(self, links: Links) -> None:
        self.rank = links.rank
        self.heeds_silence = False
        self.long_pause = math.inf
        self.start(links)

    def start(self, links: Links, absent: Iterable[int] = ()) -> None:
        """Begin anew on ``links``, without the ``absent`` ranks. Any earlier links must be closed."""
        self.links = links
        self.farewell: bytes | None = None
        self.dismissals: dict[int, Lapse] = {}
        self._last_word: Frame | None = None
        self._excuse: Collection[int] = ()
        self._inboxes: defaultdict[int, Inbox] = defaultdict(Inbox)
        self._repeats: defaultdict[int, deque[bytes]] = defaultdict(lambda: deque(maxlen=CAPACITY))
        self._notes: dict[bytes, bytes] = {}
        self._questions: dict[int, bytes] = {}
        self._loans: dict[bytes, Loan] = {}
        self._download: Download | None = None
        self._awaited: list[Collection[int]] = []
        self._bidden: set[int] = set()
        self._probes = count()
        self._idle_since, self._late_until = links.now(), -math.inf
        for peer in absent:
            self._inboxes[peer].gone = _ABSENT
        links.start(self)

    def send(self, key: bytes, messages: Mapping[int, bytes]) -> None:
        """Send each peer its message of an exchange."""
        with self.links.lock:
            self._excuse = ()
            for peer, body in messages.items():
                if self._inboxes[peer].gone is _ABSENT:
                    continue
                self.links.send(peer, Frame(Kind.MESSAGE, key, body).pack())
                # The message may be what breaks the link, so only the word that it was sent is repeated.
                self._repeats[peer].append(Frame(Kind.ANSWER, key).pack())
            self.post(key)

    def receive(self, key: bytes, peers: Iterable[int], seconds: float) -> Replies:
        """Wait for each peer's message of an exchange."""
        question = Frame(Kind.QUESTION, key)

        def take(peer: int, inbox: Inbox) -> bytes | Missing | None:
            reply = inbox.take(key)
            if reply is None and inbox.is_in_doubt:
                inbox.is_in_doubt = False
                self._send_reliably(peer, question)
            return reply

        return self._collect(peers, take, question, seconds)

    def post(self, key: bytes, note: bytes = b"") -> None:
        """Keep a note for whoever asks. The first under a key stands."""
        with self.links.lock:
            remember(self._notes, key, note, _KEPT_NOTES)
            for peer in [peer for peer, question in self._questions.items() if question == key]:
                del self._questions[peer]
                self._send_reliably(peer, Frame(Kind.ANSWER, key, self._notes[key]))

    def ask(self, key: bytes, peers: Iterable[int], seconds: float) -> Replies:
        """Wait for the note that each peer posts under ``key``."""
        return self._inquire(Frame(Kind.QUESTION, key), peers, seconds)

    def probe(self, peers: Iterable[int], seconds: float) -> dict[int, list[int] | Missing]:
        """Ask each peer whom it is waiting for."""
        replies = self._inquire(Frame(Kind.PROBE, b"probe %d" % next(self._probes)), peers, seconds)
        return {peer: reply if isinstance(reply, Missing) else _unpack_ranks(reply) for peer, reply in replies.items()}

    @contextmanager
    def waiting_for(self, peers: Collection[int]) -> Iterator[None]:
        """Tell whoever probes that this rank is waiting for ``peers``. The outermost such context counts."""
        with self.links.lock:
            if self._is_in_long_pause():
                self._late_until = self.links.now() + self.long_pause
            self._awaited.append(peers)
        try:
            yield
        finally:
            with self.links.lock:
                self._awaited.pop()
                self._idle_since = self.links.now()

    @contextmanager
    def lending(self, key: bytes, loan: Loan) -> Iterator[None]:
        """Let peers fetch each of the loan's values by its name. None is made unless a peer asks for it."""
        with self.links.lock:
            self._loans[key] = loan
        try:
            yield
        finally:
            with self.links.lock:
                self._loans.pop(key, None)

    def fetch(self, key: bytes, peer: int, name: bytes, into: memoryview, seconds: float) -> Missing | None:
        """Fill ``into`` with what ``peer`` lends, or say why that failed."""

        def request(body: bytes) -> None:
            self.links.send(peer, Frame(Kind.REQUEST, key, body).pack())

        pull = Download(name, into, request)
        with self.links.lock:
            inbox, self._download = self._inboxes[peer], pull
            pull.request_more()
        try:
            with self.waiting_for([peer]):
                self.links.wait(lambda: pull.is_complete or pull.is_refused or bool(self._trouble(inbox)), seconds)
        finally:
            with self.links.lock:
                self._download = None
        if pull.is_complete:
            return None
        return Missing(Cause.DROPPED) if pull.is_refused else self._trouble(inbox) or Missing(Cause.LATE)

    def gone(self, peers: Collection[int], seconds: float = 0) -> dict[int, Missing]:
        """Those of ``peers`` that are known to have stopped or ended, after waiting up to ``seconds`` for one."""
        if seconds:
            self.links.wait(lambda: bool(self.gone(peers)), seconds)
        with self.links.lock:
            return {peer: reason for peer in peers if (reason := self._inboxes[peer].gone) is not None}

    def silent(self, peers: Collection[int]) -> dict[int, Missing]:
        """Those of ``peers`` whose heartbeats have ceased, if that is heeded."""
        with self.links.lock:
            reasons = {peer: self._trouble(self._inboxes[peer]) for peer in peers}
        return {peer: why for peer, why in reasons.items() if why is not None and why.cause is Cause.SILENT}

    def await_sound(self, peers: Collection[int], seconds: float) -> None:
        """Wait until one of the silent ``peers`` is back or gone."""
        with self.waiting_for(peers):
            self.links.wait(lambda: len(self.silent(peers)) < len(peers), seconds)

    def stop(self, farewell: bytes, peers: Iterable[int]) -> None:
        """Tell ``peers``, and any other that turns to this rank later, that the job is to end."""
        self.farewell = farewell[:MAX_BODY_BYTES]
        self._say_last(Frame(Kind.FAREWELL, b"", self.farewell), peers)

    def leave(self, kind: Kind, words: bytes, peers: Iterable[int]) -> None:
        """Tell them in the same way to go on without this rank."""
        self._say_last(Frame(kind, b"", words[:MAX_BODY_BYTES]), peers)

    def tell_raised(self, words: bytes, peers: Collection[int], seconds: float) -> dict[int, Missing]:
        """Tell ``peers`` of an exception, and wait for what each does. If all say the same, that is taken back."""

        def reactions() -> dict[int, Missing]:
            return {peer: why for peer in peers if (why := self._trouble(self._inboxes[peer])) is not None}

        def is_clear() -> bool:
            found = reactions()
            return len(found) == len(peers) or any(why.cause is Cause.STOPPED for why in found.values())

        with self.links.lock:
            for peer in peers:
                self._send_reliably(peer, Frame(Kind.RAISED, b"", words[:MAX_BODY_BYTES]))
        self.links.wait(is_clear, seconds)
        with self.links.lock:
            found = dict.fromkeys(peers, Missing(Cause.LATE)) | reactions()
            for peer in peers if all(why.cause is Cause.RAISED for why in found.values()) else ():
                self._inboxes[peer].gone = None
        return found

    def dismiss(self, peers: Collection[int], told: Iterable[int]) -> None:
        """Hear and send ``peers`` nothing more. Those that aren't ``told`` so now are when they turn to this rank."""
        with self.links.lock:
            # The next vote will be late, for which the peers that wait for it mustn't drop this rank.
            self._excuse = peers
            for peer in told:
                self._bid(peer, Frame(Kind.DISMISSAL, b""))
            for peer in peers:
                self._inboxes[peer] = Inbox()
                self._inboxes[peer].gone = _ABSENT
                self._questions.pop(peer, None)
                self.links.forget(peer)

    def readmit(self, peers: Iterable[int]) -> None:
        """Start afresh with ``peers``, whose places the links have given to new processes."""
        with self.links.lock:
            for peer in peers:
                self._inboxes[peer] = Inbox()
                self._repeats.pop(peer, None)
                self._bidden.discard(peer)

    def on_frame(self, peer: int, frame: bytes) -> None:
        """File a frame, or answer it."""
        inbox, parsed = self._inboxes[peer], Frame.unpack(frame)
        if inbox.gone is _ABSENT:
            self._bid(peer, Frame(Kind.DISMISSAL, b""))
            return
        if parsed is None:
            inbox.add_malformed()
            return
        kind, key, body = parsed
        if kind in _LAST_WORDS:
            if inbox.gone is None and kind is Kind.DISMISSAL:
                was_busy = self._is_in_long_pause() or self.links.now() < self._late_until
                self.dismissals[peer] = Lapse(self.links.has_just_thawed(), was_busy, self.links.lately_unheard())
            # The first word tells why a peer is out, and only the job's end overrides it.
            if inbox.gone is None or kind is Kind.FAREWELL:
                inbox.gone = Missing(_LAST_WORDS[kind], body)
        elif self._last_word is not None:
            self._bid(peer, self._last_word)
        elif kind is Kind.MESSAGE:
            inbox.add_message(key, body)
        elif kind is Kind.ANSWER:
            inbox.add_answer(key, body)
        elif kind is Kind.QUESTION and key in self._notes:
            self._send_reliably(peer, Frame(Kind.ANSWER, key, self._notes[key]))
        elif kind is Kind.QUESTION:
            self._questions[peer] = key
        elif kind is Kind.PROBE:
            awaited = self._awaited[0] if self._awaited else self._excuse
            self._send_reliably(peer, Frame(Kind.ANSWER, key, _pack_ranks(awaited)))
        else:
            loan = self._loans.get(key, {})
            self.links.send_chunk(peer, download.serve(body, lambda name: loan[name]() if name in loan else None))

    def on_chunk(self, chunk: memoryview) -> None:
        """Take a chunk, if this rank is fetching."""
        if self._download is not None:
            self._download.add_chunk(chunk)

    def on_reconnect(self, peer: int) -> None:
        """Repeat what the peer may be waiting for."""
        for frame in self._repeats[peer]:
            self.links.send(peer, frame)

    def on_lost(self, peer: int) -> None:
        """Wait for the peer no longer."""
        inbox = self._inboxes[peer]
        inbox.gone = inbox.gone or Missing(Cause.LOST)

    def on_silence(self, peer: int, is_silent: bool) -> None:
        """Note it for whoever waits for the peer."""
        self._inboxes[peer].is_silent = is_silent

    def _is_in_long_pause(self) -> bool:
        return not self._awaited and self.links.now() - self._idle_since > self.long_pause

    def _trouble(self, inbox: Inbox) -> Missing | None:
        return inbox.gone or (Missing(Cause.SILENT) if inbox.is_silent and self.heeds_silence else None)

    def _send_reliably(self, peer: int, frame: Frame) -> None:
        if self._inboxes[peer].gone is not _ABSENT or frame.kind is Kind.DISMISSAL:
            self._repeats[peer].append(packed := frame.pack())
            self.links.send(peer, packed)

    def _say_last(self, frame: Frame, peers: Iterable[int]) -> None:
        with self.links.lock:
            self._last_word = frame
            for peer in {*peers, *self._questions}:
                if self._inboxes[peer].gone is not _ABSENT:
                    self._bid(peer, frame)

    def _bid(self, peer: int, frame: Frame) -> None:
        """Send a peer one last word, if it is still listening."""
        gone = self._inboxes[peer].gone
        if peer not in self._bidden and (gone is None or gone.cause in (Cause.RAISED, Cause.ABSENT)):
            self._bidden.add(peer)
            self._send_reliably(peer, frame)

    def _inquire(self, question: Frame, peers: Iterable[int], seconds: float) -> Replies:
        with self.links.lock:
            malformed = {peer: self._inboxes[peer].malformed for peer in peers}
            for peer in malformed:
                self._send_reliably(peer, question)

        repeats = dict.fromkeys(malformed, 0)

        def take(peer: int, inbox: Inbox) -> bytes | Missing | None:
            # An unreadable frame may have been the answer, or may have nothing to do with it.
            if question.key not in inbox.answers and inbox.malformed > malformed[peer]:
                if repeats[peer] == CAPACITY:
                    return Missing(Cause.MALFORMED)
                malformed[peer], repeats[peer] = inbox.malformed, repeats[peer] + 1
                self._send_reliably(peer, question)
            return inbox.answers.get(question.key, inbox.gone)

        return self._collect(malformed, take, question, seconds)

    def _collect(
        self,
        peers: Iterable[int],
        take: Callable[[int, Inbox], bytes | Missing | None],
        question: Frame,
        seconds: float,
    ) -> Replies:
        replies: Replies = dict.fromkeys(peers, Missing(Cause.LATE))
        pending = set(replies)

        def is_done() -> bool:
            for peer in sorted(pending):
                inbox = self._inboxes[peer]
                if (reply := take(peer, inbox)) is not None or (reply := self._trouble(inbox)) is not None:
                    replies[peer] = reply
                    pending.remove(peer)
            return not pending

        for peer in pending - self.gone(pending).keys():
            self.links.watch(peer)
        with self.waiting_for(pending):
            # Each time that the patience runs out, it doubles, so that questions can't pile up before a frozen peer.
            patience = _FIRST_PATIENCE_SECONDS
            while not self.links.wait(is_done, min(patience, seconds)) and (seconds := seconds - patience) > 0:
                patience *= 2
                with self.links.lock:
                    for peer in sorted(pending):
                        self._send_reliably(peer, question)
        return replies


def _pack_ranks(ranks: Collection[int]) -> bytes:
    return b"".join(map(_RANK.pack, sorted(ranks)[: MAX_BODY_BYTES // _RANK.size]))


def _unpack_ranks(data: bytes) -> list[int]:
    return [rank for (rank,) in _RANK.iter_unpack(data[: len(data) - len(data) % _RANK.size])]
