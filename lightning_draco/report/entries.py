"""A file's events, each with its final verdict."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from lightning_draco.report.events import read_events
from lightning_draco.report.patterns import Patterns, Verdict


class Entry(NamedTuple):
    """What a report needs of one event.

    Attributes:
        run: The file and the job.
        lane: The lane of an event of that kind, and ``None`` for a rank's.
        ranks: The rank, or a lane's candidates. So too ``hosts``.
        reason: Why the rank was lost, for an event of that kind.
        tainted: Under spot checks, the first and last step that went unchecked, after the ``checkpoint``.
        is_spot_check: Whether a spot check found it. That compares the gradients, and not what went into them.
    """

    run: tuple[str, str | None]
    step: int
    kind: str
    lane: int | None
    ranks: tuple[int, ...]
    hosts: tuple[str, ...]
    device: int | None
    uuid: str | None
    tensor: str | None
    differing: int | None
    size: int | None
    max_difference: float | None
    verdict: Verdict
    reason: str | None = None
    tainted: list[int] | None = None
    checkpoint: str | None = None
    is_spot_check: bool = False


def read_entries(path: str, note: Callable[[str], None]) -> list[Entry]:
    """Read one file, as ``read_events`` does. No pattern reaches from one file into another.

    A return is kept only for a rank that was lost. Its lane-mates come back with it, and did nothing wrong.
    """
    patterns, entries = Patterns(), []
    lost: set[tuple[str | None, int]] = set()
    for event in read_events(path, note):
        if event["kind"] == "lost":
            lost.add((event["job"], event["rank"]))
        elif event["kind"] == "joined":
            if (event["job"], event["rank"]) not in lost:
                continue
            lost.remove((event["job"], event["rank"]))
        is_lane = event["kind"] == "lane"
        entries.append(
            Entry(
                run=(path, event["job"]),
                step=event["step"],
                kind=event["kind"],
                lane=event["lane"] if is_lane else None,
                ranks=tuple(event["ranks"]) if is_lane else (event["rank"],),
                hosts=tuple(event["hosts"]) if is_lane else (event["host"],),
                device=event["device"],
                uuid=event["uuid"],
                tensor=event["tensor"],
                differing=event["differing"],
                size=event["size"],
                max_difference=event["max_difference"],
                verdict=patterns.judge(event),
                reason=event["reason"],
                tainted=event["tainted"],
                checkpoint=event["checkpoint"],
                is_spot_check=event["is_spot_check"] and event["kind"] == "gradient",
            )
        )
    patterns.end_run()
    return entries


def blamed_host(entry: Entry) -> str | None:
    """The host that an event counts against, if any."""
    return entry.verdict.host if entry.verdict.advice is None else None


def hosts_to_drain(entries: Iterable[Entry]) -> list[str]:
    """The hosts with a fault that the script doesn't explain, sorted."""
    return sorted({host for host in map(blamed_host, entries) if host is not None})
