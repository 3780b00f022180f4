"""Who is still there, and the one place where a rank stops. A rank that is lost ends the job."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import timedelta

from lightning_draco.errors import DracoError
from lightning_draco.protocol.keys import printable
from lightning_draco.protocol.roster import Roster
from lightning_draco.transport.frames import Cause, Missing
from lightning_draco.transport.transport import Transport

_PROBE_SECONDS = 5.0
_FAREWELL_CHARACTERS = 3000
# A farewell opens with one of these: the job's own error, which peers repeat, or an exception of this rank's code.
_OF_THE_JOB, _OF_THE_RANK = b"J", b"R"
_ADVICE = "Look there for a crash, a hang or an error of its own, then resume from the last checkpoint."


class Presence:
    """Turns a peer's absence into an error that names the rank where the trouble began.

    A rank hears directly only from its neighbours. So one that stops tells them why, and they pass that on.

    Args:
        transport: The links.
        roster: Names the ranks.
        neighbours: The ranks that may be waiting for this one.
        timeout: How long a peer is waited for.
    """

    def __init__(self, transport: Transport, roster: Roster, neighbours: Iterable[int], timeout: timedelta) -> None:
        self.seconds = timeout.total_seconds()
        self._transport = transport
        self._roster = roster
        self._neighbours = set(neighbours) - {roster.rank}
        self._timeout = timeout

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Around any use of the protocol: a ``DracoError`` inside stops this rank, so that no peer is left waiting."""
        if (farewell := self._transport.farewell) is not None:
            reason = farewell[1:].decode(errors="replace")
            raise DracoError(f"The ranks are no longer connected, after this error: {reason}")
        try:
            yield
        except DracoError as error:
            self.stop(error)
            raise

    def stop(self, error: BaseException) -> None:
        """Take no further part, and say why. Only the first call counts."""
        if self._transport.farewell is not None:
            return
        is_ours = isinstance(error, DracoError)
        text = str(error) if is_ours else f"{type(error).__name__}: {error}".removesuffix(": ")
        farewell = (_OF_THE_JOB if is_ours else _OF_THE_RANK) + text[:_FAREWELL_CHARACTERS].encode(errors="replace")
        with suppress(Exception):  # out of file descriptors, say; that must not hide the error itself
            self._transport.stop(farewell, self._neighbours)

    def require(self, replies: Mapping[int, object], doing: str) -> None:
        """Raise if one of the peers that were waited for has ended, stopped, or let the timeout pass."""
        missing = {peer: reply for peer, reply in replies.items() if isinstance(reply, Missing)}
        if (error := self._explain(missing, doing)) is not None:
            raise error
        if late := [peer for peer, reply in missing.items() if reply.cause is Cause.LATE]:
            raise self.after_timeout(late, doing)

    def after_timeout(self, peers: Collection[int], doing: str) -> DracoError:
        """The error for a wait in vain. A peer that is itself waiting is not at fault, so follow whom it waits for."""
        with self._transport.waiting_for(peers):
            awaited, silent = self._follow(peers)
            seen = {self._roster.rank, *peers, *awaited}
            # A distant rank that has ended may have told only its neighbours why, and their word is on its way.
            gone = self._transport.gone(peers, 0 if silent else _PROBE_SECONDS)
        if (error := self._explain(gone, doing)) is not None:
            return error
        if not silent:
            hearsay = f" These ranks all wait for each other: {self._roster.name(seen)}."
        else:
            hearsay = "" if silent <= set(peers) else f" (By way of {self._roster.name(peers)}, which waited too.)"
        return DracoError(
            f"{self._waited(silent or peers, doing)} heard nothing within the timeout of {self._timeout}. {_ADVICE} If"
            f" it was only slow, raise `DracoStrategy(timeout=...)`.{hearsay}"
        )

    def is_waiting_for_us(self, peer: int) -> bool:
        """Whether ``peer`` waits for this rank, itself or by way of others."""
        with self._transport.waiting_for([peer]):
            return self._roster.rank in self._follow([peer])[0]

    def _follow(self, peers: Collection[int]) -> tuple[set[int], set[int]]:
        """Return whom ``peers`` wait for, near and far, up to the first ranks that wait for nobody, and those."""
        seen, frontier = {self._roster.rank}, set(peers)
        awaited: set[int] = set()
        silent: set[int] = set()
        while frontier and not silent:
            replies = self._transport.probe(frontier, _PROBE_SECONDS)
            seen |= frontier
            silent = {peer for peer, reply in replies.items() if reply in ([], Missing(Cause.LATE))}
            named = (peer for reply in replies.values() if isinstance(reply, list) for peer in reply)
            awaited |= {peer for peer in named if peer < len(self._roster.hosts)}
            frontier = awaited - seen
        return awaited, silent

    def after_failure(self, peers: Collection[int], doing: str, cause: Exception) -> DracoError:
        """The error for a collective with ``peers`` that failed. Its back end doesn't say who is gone."""
        self._transport.probe(peers, _PROBE_SECONDS)
        error = self._explain(self._transport.gone(peers, _PROBE_SECONDS), doing)
        return error or DracoError(f"{self._waited(peers, doing)} lost the connection. {_ADVICE} The cause: {cause}")

    def _explain(self, missing: Mapping[int, Missing], doing: str) -> DracoError | None:
        farewells = {peer: why.detail for peer, why in sorted(missing.items()) if why.cause is Cause.STOPPED}
        if lost := [peer for peer, why in missing.items() if why.cause is Cause.LOST]:
            return DracoError(f"{self._waited(lost, doing)} lost the connection. {_ADVICE}")
        if not farewells:
            return None
        peer = min(farewells, key=lambda peer: (farewells[peer].startswith(_OF_THE_JOB), len(farewells[peer])))
        text = " ".join(map(printable, farewells[peer][1:].decode(errors="replace").splitlines()))
        if farewells[peer].startswith(_OF_THE_JOB):
            return DracoError(f"{text} (Passed on by {self._roster.name([peer])}.)")
        return DracoError(f"{self._waited([peer], doing)} it stopped with an error of its own. {text}")

    def _waited(self, peers: Iterable[int], doing: str) -> str:
        return f"Rank {self._roster.rank} waited for {self._roster.name(peers)} {doing}, and"
