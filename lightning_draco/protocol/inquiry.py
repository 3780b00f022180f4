"""Finds the rank where the trouble began, and puts that into words."""

from collections.abc import Collection, Iterable, Mapping
from datetime import timedelta

from lightning_draco.errors import DracoError
from lightning_draco.protocol.keys import printable
from lightning_draco.protocol.roster import Roster
from lightning_draco.transport.frames import Cause, Missing
from lightning_draco.transport.transport import Transport

PROBE_SECONDS = 5.0
# A farewell opens with one of these: the job's own error, which peers repeat, or an exception of this rank's code.
OF_THE_JOB, OF_THE_RANK = b"J", b"R"

_ADVICE = "Look there for a crash, a hang or an error of its own, then resume from the last checkpoint."
_FATES = {
    Cause.LOST: "lost the connection.",
    Cause.SILENT: "heard no heartbeat.",
    Cause.LATE: "heard nothing within the timeout.",
    Cause.DISMISSED: "was told that it has gone on alone.",
    Cause.RAISED: "it stopped with an error of its own.",
    Cause.OUSTED: "it left, since another rank had given up on it.",
    Cause.OUSTED_LATE: "it left, since it had been too late for another rank.",
    Cause.LEFT: "it left with its lane.",
}


class Inquiry:
    """A peer that is itself waiting is not at fault, so this follows whom it waits for."""

    def __init__(self, transport: Transport, roster: Roster, timeout: timedelta) -> None:
        self._transport = transport
        self._roster = roster
        self._timeout = timeout

    def after_timeout(self, peers: Collection[int], doing: str) -> DracoError:
        """The error for a wait in vain."""
        with self._transport.waiting_for(peers):
            awaited, silent = self._follow(peers)
            seen = {self._roster.rank, *peers, *awaited}
            # A distant rank that has ended may have told only its neighbours why, and their word is on its way.
            gone = self._transport.gone(peers, 0 if silent else PROBE_SECONDS)
        if (error := self.explain(gone, doing)) is not None:
            return error
        if not silent:
            hearsay = f" These ranks all wait for each other: {self._roster.name(seen)}."
        else:
            hearsay = "" if silent <= set(peers) else f" (By way of {self._roster.name(peers)}, which waited too.)"
        return DracoError(
            f"{self._waited(silent or peers, doing)} heard nothing within the timeout of {self._timeout}. {_ADVICE} If"
            f" it was only slow, raise `DracoStrategy(timeout=...)`.{hearsay}"
        )

    def after_failure(self, peers: Collection[int], doing: str, cause: Exception) -> DracoError:
        """The error for a collective that failed though all ``peers`` are there."""
        return DracoError(f"{self._waited(peers, doing)} lost the connection. {_ADVICE} The cause: {cause}")

    def find_idle(self, peers: Collection[int]) -> tuple[set[int], bool]:
        """Return those of ``peers`` that wait for nobody, and whether instead all wait for each other."""
        with self._transport.waiting_for(peers):
            awaited, silent = self._follow(peers)
        return silent & set(peers), not silent and not self._transport.gone({*peers, *awaited})

    def is_waiting_for_us(self, peer: int) -> bool:
        """Whether ``peer`` waits for this rank, itself or by way of others."""
        with self._transport.waiting_for([peer]):
            return self._roster.rank in self._follow([peer])[0]

    def explain(self, missing: Mapping[int, Missing], doing: str) -> DracoError | None:
        """The error for peers that are gone, if any is."""
        farewells = {peer: why.detail for peer, why in sorted(missing.items()) if why.cause is Cause.STOPPED}
        others = {peer: why for peer, why in missing.items() if why.cause in _FATES}
        if farewells and all(why.cause is not Cause.LOST for why in others.values()):
            peer = min(farewells, key=lambda peer: (farewells[peer].startswith(OF_THE_JOB), len(farewells[peer])))
            if farewells[peer].startswith(OF_THE_JOB):
                return DracoError(f"{_text_of(farewells[peer][1:])} (Passed on by {self._roster.name([peer])}.)")
            others = {peer: Missing(Cause.RAISED, farewells[peer][1:])}
        if not others:
            return None
        has_words = all(why.detail for why in others.values())
        return DracoError(f"{self.describe(others, doing)} {'' if has_words else _ADVICE}".strip())

    def describe(self, missing: Mapping[int, Missing], doing: str) -> str:
        """Say what became of the peers that most likely began it."""
        cause = next(cause for cause in _FATES if any(why.cause is cause for why in missing.values()))
        peers = sorted(peer for peer, why in missing.items() if why.cause is cause)
        words = _text_of(missing[peers[0]].detail)
        return f"{self._waited(peers[:1] if words else peers, doing)} {_FATES[cause]} {words}".strip()

    def _follow(self, peers: Collection[int]) -> tuple[set[int], set[int]]:
        """Return whom ``peers`` wait for, near and far, up to the first ranks that wait for nobody, and those."""
        seen, frontier = {self._roster.rank}, set(peers)
        awaited: set[int] = set()
        silent: set[int] = set()
        while frontier and not silent:
            replies = self._transport.probe(frontier, PROBE_SECONDS)
            seen |= frontier
            silent = {
                peer for peer, each in replies.items() if each in ([], Missing(Cause.LATE), Missing(Cause.SILENT))
            }
            named = (peer for reply in replies.values() if isinstance(reply, list) for peer in reply)
            awaited |= {peer for peer in named if peer < len(self._roster.hosts)}
            frontier = awaited - seen
        return awaited, silent

    def _waited(self, peers: Iterable[int], doing: str) -> str:
        return f"Rank {self._roster.rank} waited for {self._roster.name(peers)} {doing}, and"


def _text_of(words: bytes) -> str:
    return " ".join(map(printable, words.decode(errors="replace").splitlines()))
