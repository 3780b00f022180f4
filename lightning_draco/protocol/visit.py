"""A process outside the job, at its members' doors. It believes what ``s + 1`` fault domains say alike."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from lightning_draco.errors import DracoError
from lightning_draco.protocol.keys import printable
from lightning_draco.protocol.places import Place, pack, unpack
from lightning_draco.protocol.tally import Agreed, tally
from lightning_draco.transport.door import Caller, Unanswered

_ASK_EVERY_SECONDS = 0.05
# Once a wait is long, its end needn't be noticed so fast.
_EAGER_SECONDS, _CALM_SECONDS = 3.0, 0.25
# How long a start waits for addresses that may be an earlier job's.
_SEARCH_SECONDS = 5.0
# The replicas of a rank that has left hear of that long before.
_TAKEN_SECONDS = 15.0
_OUTSIDERS = ("out", "stopped", "early", Unanswered.CLOSED, Unanswered.LOCKED)


class Ticket(NamedTuple):
    """An admission: the key under which the state is lent, all places, and who is still absent."""

    key: bytes
    places: list[Place]
    absent: list[int]


class Over(NamedTuple):
    """The job has finished its fit without the ``absent`` ranks."""

    absent: list[int]


class Directory(NamedTuple):
    """A running job: what its fit said at its start, and each place's host and door now."""

    opening: dict[str, Any]
    hosts: list[str]
    doors: list[str]


class _Heard(NamedTuple):
    """``word`` and ``detail`` have a quorum, or are ``None``. ``words`` has the best of each fault domain."""

    word: str | None
    detail: Any
    words: list[str | Unanswered]
    cause: str


class Visit:
    """Asks until there is an outcome.

    Args:
        secret: The job's.
        rank: The place in question.
        doors: The doors of each fault domain. This process must have them from elsewhere than one member's word.
        quorum: ``s + 1``.
    """

    def __init__(self, secret: bytes, rank: int, doors: Sequence[Sequence[str]], quorum: int) -> None:
        self._caller = Caller(secret)
        self._rank = rank
        self._doors = doors
        self._quorum = quorum
        self._start = time.monotonic()

    def close(self) -> None:
        """Hang up."""
        self._caller.close()

    def find(self, heartbeat: float) -> Directory | Over | None:
        """Look for a running job that lacks this rank. ``None`` means that there is none, and so a new one starts."""
        while True:
            heard, waited = self._ask(pack(self._rank, None, None, None), {}), time.monotonic() - self._start
            if heard.word == "directory":
                return Directory(*heard.detail)
            if heard.word == "over":
                return Over(heard.detail) if self._rank in heard.detail else None
            if heard.word == "refused":
                raise self._refusal(heard.detail)
            if heard.words.count(Unanswered.LOCKED) >= self._quorum:
                raise self._refusal("It doesn't hold the job's secret. Set `DRACO_SECRET` as the other ranks have it.")
            members = [word for word in heard.words if isinstance(word, str) and word not in _OUTSIDERS]
            # While one member answers, a new job would only wait for ranks that never come.
            if not members and (self._is_hopeless(heard, Unanswered.LOCKED) or waited > _SEARCH_SECONDS):
                return None
            # The others may need that long to find that the earlier process is gone.
            if waited > 2 * heartbeat + _SEARCH_SECONDS:
                raise self._refusal(
                    "Its place is held by a live process. For a second job, choose another `MASTER_PORT`."
                    if "taken" in members
                    else f"No {self._quorum} of its ranks give the same answer. Check the network, and `DRACO_PEERS`."
                )

    def apply(
        self,
        run: int,
        place: Place | None,
        facts: Mapping[str, str],
        group: Sequence[int],
        timeout: float,
        look_up: Callable[[], None],
    ) -> Ticket | Over:
        """Wait until this rank is admitted. With no ``place``, only wait for the job's end.

        ``group`` has the other voters of its group, and ``look_up`` is called now and then.

        Raises:
            DracoError: If the rank is refused, or the job has stopped or can't be reached for ``timeout`` seconds.
        """
        request, left = pack(self._rank, run, place and place.pack(), dict(facts)), timeout
        empty_at, overs = time.monotonic(), dict[str, bytes | Unanswered]()
        while True:
            look_up()
            start = time.monotonic()
            heard = self._ask(request, overs)
            if heard.word == "admitted":
                key, places, absent = heard.detail
                return Ticket(key, [each for each in map(Place.unpack, places) if each is not None], absent)
            if heard.word == "over":
                return Over(heard.detail)
            if heard.word == "refused" and place is not None:
                raise self._refusal(heard.detail)
            if heard.word != "taken":
                empty_at = time.monotonic()
            elif time.monotonic() - empty_at > _TAKEN_SECONDS:
                raise self._refusal(f"Another process, on {printable(str(heard.detail))}, has taken its place.")
            if heard.word in ("waiting", "directory"):
                doors = heard.detail if heard.word == "waiting" else heard.detail[2]
                self._doors = [[doors[rank]] for rank in group]
            if self._is_hopeless(heard):
                cause = heard.cause or "Too few of its lanes are left, or it has ended. Look in the other ranks' logs."
                raise DracoError(f"Rank {self._rank} waited to come back, but the job has stopped. {cause}")
            left = timeout if heard.word is not None else left - min(time.monotonic() - start, 1)
            if left < 0:
                raise DracoError(
                    f"Rank {self._rank} waited to come back, but no {self._quorum} of its replicas answered within the"
                    " timeout. Check the network."
                )

    def _ask(self, request: bytes, overs: dict[str, bytes | Unanswered]) -> _Heard:
        """``overs`` keeps the word of each rank that has finished, since it may end before the next one finishes."""
        is_eager = time.monotonic() - self._start < _EAGER_SECONDS
        requests = {door: request for domain in self._doors for door in domain}
        answers = self._caller.ask(requests, _ASK_EVERY_SECONDS if is_eager else _CALM_SECONDS)
        answers |= {door: over for door, over in overs.items() if isinstance(answers.get(door), Unanswered)}
        read = {door: _read(answer) for door, answer in answers.items()}
        overs |= {door: answers[door] for door, (word, _) in read.items() if word == "over"}
        best = [min(domain, key=lambda door: _merit(read[door][0])) for domain in self._doors]
        # The ranks may differ on who was absent at the end, which only tells a launcher whom to wait for.
        votes = {door: b"over" if read[door][0] == "over" else answers[door] for door in best}
        agreed = tally((vote if isinstance(vote, bytes) else None for vote in votes.values()), self._quorum)
        word, detail = None, None
        if isinstance(agreed, Agreed):
            word, detail = next(read[door] for door, vote in votes.items() if vote == agreed.value)
        cause = next((printable(str(text)) for each, text in read.values() if each == "stopped"), "")
        return _Heard(None if word in _OUTSIDERS else word, detail, [read[door][0] for door in best], cause)

    def _is_hopeless(self, heard: _Heard, *despite: Unanswered) -> bool:
        return sum(word not in _OUTSIDERS or word in despite for word in heard.words) < self._quorum

    def _refusal(self, reason: object) -> DracoError:
        return DracoError(f"This process can't join the running job as rank {self._rank}. {printable(str(reason))}")


def _read(answer: bytes | Unanswered) -> tuple[Any, Any]:
    if isinstance(answer, Unanswered):
        return answer, None
    values = unpack(answer)
    is_sound = len(values) == 2 and isinstance(values[0], str) and (values[0] != "over" or isinstance(values[1], list))
    return (values[0], values[1]) if is_sound else (Unanswered.SILENT, None)


def _merit(word: str | Unanswered) -> int:
    """Of a host's several doors, a member's speaks for it."""
    return 3 if word is Unanswered.CLOSED else 2 if word in _OUTSIDERS else 1 if word is Unanswered.SILENT else 0
