"""What the collectives gave during set-up, kept so that a rank that comes back can run the same hooks by itself."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from typing_extensions import override

from lightning_draco.digest.payload import Claim, Parcel, Payload
from lightning_draco.protocol import codec
from lightning_draco.protocol.attendance import Attendance
from lightning_draco.protocol.collectives import Broadcast, Collectives, Holders
from lightning_draco.protocol.keys import Key
from lightning_draco.protocol.messages import FaultKind
from lightning_draco.protocol.operations import join
from lightning_draco.protocol.tally import Disputed

MAX_JOURNAL_BYTES = 16 << 20

_BYTES_OF_AN_ENTRY = 256


class Page:
    """Results, each named by its hook, its purpose and its count. All ranks hold the same.

    Attributes:
        is_whole: False once a result was left out for its size.
    """

    def __init__(self, results: dict[str, list[bytes]] | None = None) -> None:
        self.results = results or {}
        self.is_whole = True
        self._counts: Counter[str] = Counter()
        self._bytes = 0

    def rewind(self) -> None:
        """The same hooks run again."""
        self._counts, self._bytes = Counter(), 0

    def next_name(self, place: str) -> str:
        """The name of the next result at ``place``."""
        self._counts[place] += 1
        return f"{place} {self._counts[place]}"

    def keep(self, name: str, parts: list[Payload]) -> None:
        """Record a result."""
        self._bytes += sum(part.length for part in parts) + _BYTES_OF_AN_ENTRY
        self.is_whole &= self._bytes <= MAX_JOURNAL_BYTES
        if self.is_whole:
            self.results[name] = [bytes(part.view) for part in parts]


class Journal:
    """Lasts as long as the links do.

    Attributes:
        set_up: All up to the first epoch of the first fit.
        epoch: The start of the latest epoch.
        page: The one in use, if any.
        has_trials: Whether set-up has trained, as a tuner does. That takes all ranks, and can't be played back.
    """

    def __init__(self, set_up: Page | None = None) -> None:
        self.set_up, self.epoch = set_up or Page(), Page()
        self.page: Page | None = self.set_up
        self.has_trials = False

    @contextmanager
    def starting_epoch(self) -> Iterator[None]:
        """Around the loading of an epoch's data, and its first hooks."""
        self.page = self.epoch
        self.epoch.rewind()
        try:
            yield
        finally:
            self.page = None


class Journaled(Collectives):
    """Records results, or plays them back on a rank that is apart. Where there is none, its own value stands for all.

    State isn't recorded, since the rank is handed all of it afterwards.

    Args:
        hook: Names the hook that is running, or gives ``None`` for one that a returning rank leaves out.
    """

    def __init__(
        self, inner: Collectives, journal: Journal, attendance: Attendance, hook: Callable[[], str | None]
    ) -> None:
        self.hook = hook
        self._inner = inner
        self._journal = journal
        self._attendance = attendance
        self._layout = attendance.layout

    @override
    def gather(
        self, key: Key, own: Payload, blame: FaultKind | None, default: Payload | None = None
    ) -> list[Payload] | Disputed:
        alone = [own] * self._layout.num_shards
        if own.length == 0 and self._attendance.is_apart:
            return alone
        gather = lambda: self._inner.gather(key, own, blame, default)  # noqa: E731
        return self._through(key, gather, lambda: alone) if own.length else gather()

    @override
    def words(self, key: Key, own: Payload) -> list[Payload] | Disputed:
        layout = self._layout
        return self._through(
            key, lambda: self._inner.words(key, own), lambda: [join([own.view] * len(layout.lanes))] * layout.num_shards
        )

    @override
    def adopt(
        self, key: Key, own: Payload, holders: Holders, blame: FaultKind | None, needed: bool
    ) -> tuple[Claim, Payload] | Disputed:
        return (own.claim, own) if self._attendance.is_apart else self._inner.adopt(key, own, holders, blame, needed)

    @override
    def share(self, key: Key, own: Parcel, blame: FaultKind | None) -> Parcel | Disputed:
        return own if self._attendance.is_apart else self._inner.share(key, own, blame)

    @override
    def settle(self, key: Key, own: Parcel, blame: FaultKind | None) -> Parcel | Disputed:
        if blame == "state":
            return own if self._attendance.is_apart else self._inner.settle(key, own, blame)

        def settle() -> list[Payload] | Disputed:
            settled = self._inner.settle(key, own, blame)
            return settled if isinstance(settled, Disputed) else list(settled.pieces)

        pieces = self._through(key, settle, lambda: list(own.pieces))
        return pieces if isinstance(pieces, Disputed) else Parcel(pieces)

    @override
    def broadcast(
        self, key: Key, own: Payload | None, source: int, offer: Callable[[], Payload] | None = None
    ) -> Broadcast | Disputed:
        outcome: Any = None

        def broadcast() -> list[Payload] | Disputed:
            nonlocal outcome
            outcome = self._inner.broadcast(key, own, source, offer)
            return outcome if isinstance(outcome, Disputed) else [outcome.payload]

        parts = self._through(key, broadcast, lambda: [offer() if offer else codec.encode(None)])
        return parts if isinstance(parts, Disputed) else outcome or Broadcast(parts[0], False)

    @override
    def anyone(self, key: Key, own: bool) -> bool:
        return own if self._attendance.is_apart else self._inner.anyone(key, own)

    @override
    def common_signals(self, key: Key, heard: int) -> int:
        return 0 if self._attendance.is_apart else self._inner.common_signals(key, heard)

    def _through(
        self, key: Key, run: Callable[[], list[Payload] | Disputed], alone: Callable[[], list[Payload]]
    ) -> list[Payload] | Disputed:
        page = self._journal.page
        if page is None or (hook := self.hook()) is None:
            return alone() if self._attendance.is_apart else run()
        name = page.next_name(f"{key.run} {hook} {key.purpose}")
        if self._attendance.is_apart:
            return [Payload([part]) for part in page.results[name]] if name in page.results else alone()
        if not isinstance(parts := run(), Disputed):
            page.keep(name, parts)
        return parts
